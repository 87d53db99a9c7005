package lbfspark.plugin.execution

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, AttributeSet}
import org.apache.spark.sql.execution.SparkPlan
import org.apache.spark.sql.execution.vectorized.ConstantColumnVector
import org.apache.spark.sql.types.{BooleanType, DataType}
import org.apache.spark.sql.vectorized.{ColumnarBatch, ColumnVector}

import lbfspark.plugin.filters.{KeyTestFactory, Tester, Verdicts}

/** Adds a column of `Verdicts` to a scan's batches, for a step above. It drops no row. */
case class VerdictsExec(
    keys: Seq[Attribute],
    testing: Testing,
    verdict: Attribute,
    child: SparkPlan)
    extends OnScanExec {
  override def output: Seq[Attribute] = child.output :+ verdict
  override def producedAttributes: AttributeSet = AttributeSet(verdict)
  override def supportsColumnar: Boolean = true
  override def vectorTypes: Option[Seq[String]] =
    child.vectorTypes.map(_ :+ classOf[ColumnVector].getName)
  override def nodeName: String = "LbfBatches"
  override def argString(maxFields: Int): String = keys.mkString(", ")
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)
  override protected def doExecute(): RDD[InternalRow] = sys.error("Spark asks for batches alone.")

  override protected def doExecuteColumnar(): RDD[ColumnarBatch] = {
    val fields = keys.map(key => child.output.indexWhere(_.exprId == key.exprId)).toArray
    val kinds = keys.map(_.dataType).toArray
    child
      .executeColumnar()
      .mapPartitions(new AddVerdicts(testing.testers, fields, kinds, child.output.size))
  }
}

private final class AddVerdicts(
    testers: Option[KeyTestFactory],
    fields: Array[Int],
    kinds: Array[DataType],
    columns: Int)
    extends (Iterator[ColumnarBatch] => Iterator[ColumnarBatch])
    with Serializable {
  override def apply(batches: Iterator[ColumnarBatch]): Iterator[ColumnarBatch] = {
    val verdicts = testers.map(made => new Verdicts(made.get().asInstanceOf[Tester], fields, kinds))
    val column = verdicts.getOrElse(new ConstantColumnVector(1, BooleanType) { setBoolean(true) })
    batches.map { batch =>
      verdicts.foreach(_.turnTo(batch))
      // A batch can end with columns that its scan doesn't declare, as Iceberg's do with deletes.
      new ColumnarBatch(Array.tabulate(columns)(batch.column) :+ column, batch.numRows)
    }
  }
}
