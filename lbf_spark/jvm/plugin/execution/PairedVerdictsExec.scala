package lbfspark.plugin.execution

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, RowOrdering}
import org.apache.spark.sql.catalyst.plans.physical.Partitioning
import org.apache.spark.sql.execution.{BinaryExecNode, SparkPlan}
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}
import org.apache.spark.sql.execution.vectorized.OnHeapColumnVector
import org.apache.spark.sql.types.{BooleanType, DataType}
import org.apache.spark.sql.vectorized.{ColumnarBatch, ColumnVector}

/**
 * Adds a column of verdicts to the batches of the scan on the `left`. The `right` reads the same
 * files again, but gives only a UDF's inputs and, last, its verdict. Both run in one task.
 */
case class PairedVerdictsExec(left: SparkPlan, right: SparkPlan) extends BinaryExecNode {
  override def output: Seq[Attribute] = left.output :+ right.output.last
  override def outputPartitioning: Partitioning = left.outputPartitioning
  override def supportsColumnar: Boolean = true
  override def vectorTypes: Option[Seq[String]] =
    left.vectorTypes.map(_ :+ classOf[OnHeapColumnVector].getName)
  override def nodeName: String = "LbfPairedVerdicts"
  override protected def doExecute(): RDD[InternalRow] = sys.error("Spark asks for batches alone.")
  override protected def withNewChildrenInternal(rows: SparkPlan, keys: SparkPlan): SparkPlan =
    copy(rows, keys)

  override lazy val metrics: Map[String, SQLMetric] =
    Map("unpaired" -> SQLMetrics.createMetric(sparkContext, "rows passed untested"))

  override protected def doExecuteColumnar(): RDD[ColumnarBatch] = {
    val inputs = right.output.init
    val fields = inputs.map(input => left.output.indexWhere(_.exprId == input.exprId))
    val pair = new PairVerdicts(fields.toArray, inputs.map(_.dataType).toArray, metrics("unpaired"))
    left.executeColumnar().zipPartitions(right.executeColumnar())(pair)
  }
}

/**
 * The two readers give the same rows in the same order, but nothing rests on that. A verdict
 * depends on the UDF's inputs alone, so a row is dropped only by a verdict on values equal to its
 * own.
 */
private final class PairVerdicts(fields: Array[Int], kinds: Array[DataType], unpaired: SQLMetric)
    extends ((Iterator[ColumnarBatch], Iterator[ColumnarBatch]) => Iterator[ColumnarBatch])
    with Serializable {
  override def apply(
      batches: Iterator[ColumnarBatch],
      judged: Iterator[ColumnarBatch]): Iterator[ColumnarBatch] = {
    val order = RowOrdering.createNaturalAscendingOrdering(kinds.toSeq)
    val verdicts = new OnHeapColumnVector(1, BooleanType)
    var current = new ColumnarBatch(Array[ColumnVector](), 0)
    var next = 0

    def passes(inputs: InternalRow): Boolean = {
      while (next == current.numRows && judged.hasNext) { current = judged.next(); next = 0 }
      val other = if (next < current.numRows) current.getRow(next) else null
      if (other != null) next += 1
      if (other != null && order.compare(inputs, other) == 0) other.getBoolean(fields.length)
      else { unpaired += 1; true }
    }

    // Python sends its counts after its last verdict, and only then is its worker free again.
    def drained = { judged.foreach(_ => ()); Iterator.empty }

    batches.map { batch =>
      val inputs = new ColumnarBatch(fields.map(batch.column), batch.numRows)
      verdicts.reserve(batch.numRows)
      var row = 0
      while (row < batch.numRows) { verdicts.putBoolean(row, passes(inputs.getRow(row))); row += 1 }
      val columns = Array.tabulate(batch.numCols)(batch.column) :+ (verdicts: ColumnVector)
      new ColumnarBatch(columns, batch.numRows)
    } ++ drained
  }
}
