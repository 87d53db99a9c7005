package lbfspark.plugin.execution

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, SortOrder}
import org.apache.spark.sql.catalyst.plans.physical.Partitioning
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.sql.vectorized.ColumnarBatch

import lbfspark.plugin.filters.LateFilter
import lbfspark.plugin.report.SkipRun
import lbfspark.plugin.skipping.{Request, Skipped, Skipping}

/** A step that stands between a scan and the code that takes its rows or batches. */
trait OnScanExec extends UnaryExecNode {
  override def outputPartitioning: Partitioning = child.outputPartitioning
  override def outputOrdering: Seq[SortOrder] = child.outputOrdering
}

/** Which filter a column is skipped by, and its `position` in that filter's key. */
case class SkipBy(probing: Probing, position: Int, keepsNulls: Boolean)

/** Runs a copy of its scan that leaves unread what the filters would drop. */
case class SkipExec(columns: Seq[Attribute], filters: Seq[SkipBy], child: SparkPlan)
    extends OnScanExec {
  override def output: Seq[Attribute] = child.output
  override def supportsColumnar: Boolean = child.supportsColumnar
  override def vectorTypes: Option[Seq[String]] = child.vectorTypes
  override def nodeName: String = "LbfSkip"
  override def argString(maxFields: Int): String = columns.mkString(", ")
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)

  override lazy val metrics: Map[String, SQLMetric] = Map(
    "files" -> SQLMetrics.createMetric(sparkContext, "files skipped"),
    "groups" -> SQLMetrics.createMetric(sparkContext, "row groups skipped"),
    "bytes" -> SQLMetrics.createSizeMetric(sparkContext, "size skipped"),
    "seen" -> SQLMetrics.createSizeMetric(sparkContext, "size before skipping")
  )

  private def scan: SparkPlan = child match {
    case code: WholeStageCodegenExec => code.child
    case other => other
  }

  @transient private lazy val narrowed: Option[SparkPlan] = Internals.inSession(session) {
    val skipped = Skipped(metrics("files"), metrics("groups"), metrics("bytes"), metrics("seen"))
    val requests = columns.zip(filters).flatMap { case (column, by) =>
      val (filter, disorder) =
        (by.probing.filter, SQLMetrics.createMetric(sparkContext, "disorder"))
      val request =
        Request(column.name, column.dataType, by.position, by.keepsNulls, filter, disorder)
      val isLate = filter.isInstanceOf[LateFilter]
      val ranges = if (isLate) 0 else request.wanted().filter(_.isComparable).fold(0)(_.domain.size)
      by.probing.run.skipping :+= SkipRun(column.name, ranges, disorder, metrics)
      Some(request).filter(_ => isLate || filter.domain(by.position).nonEmpty)
    }
    Some(requests).filter(_.nonEmpty).flatMap(Skipping.narrowed(scan, _, skipped))
  }

  override protected def doExecute(): RDD[InternalRow] =
    narrowed.fold(child.execute())(copy => shown(copy, copy.execute()))

  override protected def doExecuteColumnar(): RDD[ColumnarBatch] =
    narrowed.fold(child.executeColumnar())(copy => shown(copy, copy.executeColumnar()))

  /** The SQL tab shows the scan that was planned, so it gets the counts of the one that runs. */
  private def shown[A: scala.reflect.ClassTag](running: SparkPlan, read: RDD[A]): RDD[A] = {
    val listed = for ((name, metric) <- running.metrics.toSeq if metric.value > 0) yield {
      scan.metrics(name).set(metric.value)
      scan.metrics(name)
    }
    val execution = sparkContext.getLocalProperty(SQLExecution.EXECUTION_ID_KEY)
    SQLMetrics.postDriverMetricUpdates(sparkContext, execution, listed ++ metrics.values)
    read.map(new CountRows[A](scan.metrics("numOutputRows")))
  }
}

private final class CountRows[A](rows: SQLMetric) extends (A => A) with Serializable {
  override def apply(read: A): A = {
    rows += (read match { case batch: ColumnarBatch => batch.numRows; case _ => 1 })
    read
  }
}
