package lbfspark.plugin.execution

import scala.reflect.ClassTag

import org.apache.spark.TaskContext
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression, SortOrder}
import org.apache.spark.sql.catalyst.plans.physical.Partitioning
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.sql.vectorized.ColumnarBatch

import lbfspark.common.Errors
import lbfspark.plugin.filters.LateFilter
import lbfspark.plugin.formats.{FileWatch, TableFormat}
import lbfspark.plugin.graph.Scans
import lbfspark.plugin.indexes.FileFate
import lbfspark.plugin.report.SkipRun
import lbfspark.plugin.shims.Cancelled
import lbfspark.plugin.skipping.{ColumnFilter, SkipFailure, SkipMetrics}

/** A step that stands between a scan and the code that takes its rows or batches. */
trait OnScanExec extends UnaryExecNode {
  override def outputPartitioning: Partitioning = child.outputPartitioning
  override def outputOrdering: Seq[SortOrder] = child.outputOrdering
}

/** A scan can skip by the column that is at `position` in a filter's key. */
case class SkipColumn(format: TableFormat, position: Int, keepsNulls: Boolean)

/** The same in a physical plan. */
case class SkipBy(format: TableFormat, probing: Probing, position: Int, keepsNulls: Boolean)

/** Runs a copy of its scan that leaves unread what the filters would drop. */
case class SkipExec(
    columns: Seq[Expression],
    filters: Seq[SkipBy],
    indexes: Seq[SkipByIndex],
    child: SparkPlan)
    extends OnScanExec {
  override def output: Seq[Attribute] = child.output
  override def supportsColumnar: Boolean = child.supportsColumnar
  override def vectorTypes: Option[Seq[String]] = child.vectorTypes
  override def nodeName: String = "LbfSkip"
  override def argString(maxFields: Int): String =
    (columns ++ indexes.map(by => by.scan.columns.mkString("index(", ", ", ")"))).mkString(", ")
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)

  override lazy val metrics: Map[String, SQLMetric] = Map(
    "files" -> SQLMetrics.createMetric(sparkContext, "files skipped"),
    "groups" -> SQLMetrics.createMetric(sparkContext, "row groups skipped"),
    "bytes" -> SQLMetrics.createSizeMetric(sparkContext, "size skipped"),
    "seen" -> SQLMetrics.createSizeMetric(sparkContext, "size before skipping"),
    "rows" -> SQLMetrics.createMetric(sparkContext, "rows skipped within files")
  ) ++ Seq("read" -> "files read", "unindexed" -> "files not indexed").collect {
    case (key, name) if indexes.nonEmpty => key -> SQLMetrics.createMetric(sparkContext, name)
  }

  private def counts =
    SkipMetrics(
      metrics("files"),
      metrics("groups"),
      metrics("bytes"),
      metrics("seen"),
      metrics("rows"))

  private def scan: SparkPlan = child match {
    case code: WholeStageCodegenExec => code.child
    case other => other
  }

  @transient private lazy val usable = columns.zip(filters).flatMap { case (column, by) =>
    val (keys, disorder) = (by.probing.filter, SQLMetrics.createMetric(sparkContext, "disorder"))
    val (name, fields) = (column.references.head.name, Scans.fieldsTo(column).map(_.name))
    val filter =
      ColumnFilter(name, fields, column.dataType, by.keepsNulls, keys, by.position, disorder)
    val ranges = if (filter.isComparable()) filter.domain.size else 0
    by.probing.run.skipping :+= SkipRun(filter.path.mkString("."), ranges, disorder, metrics)
    Some(filter).filter(_.isKnown() || keys.isInstanceOf[LateFilter])
  }

  // Chosen once, so that every run of this plan reads the same rows.
  @transient private var running: SparkPlan = _
  @transient private lazy val firstAction =
    Option(sparkContext.getLocalProperty(SQLExecution.EXECUTION_ID_KEY))

  override protected def doExecute(): RDD[InternalRow] = read(_.execute())
  override protected def doExecuteColumnar(): RDD[ColumnarBatch] = read(_.executeColumnar())

  /** A scan lists its files as it starts, so starting it is part of the attempt. */
  private def read[A: ClassTag](start: SparkPlan => RDD[A]): RDD[A] =
    if (usable.isEmpty && indexes.isEmpty || (running eq child)) start(child)
    else
      try {
        if (running == null) running = Internals.inSession(session)(narrowed)
        if (running eq scan) { post(Nil); start(child) }
        else shown(start(running))
      } catch {
        case cancel @ Cancelled() => throw cancel
        case SkipFailure(error) =>
          running = child
          metrics.values.foreach(_.set(0))
          indexes.foreach { index => index.readsAll(); index.counted() }
          val rows = start(child) // If Spark can't read it either, its own error says enough.
          SkipFailure.warn(counts, error)
          rows
      }

  private def narrowed: SparkPlan = {
    val chosen = indexes.foldLeft(scan)((planned, index) => index.narrow(planned, counts))
    val byKeys =
      if (usable.isEmpty) chosen else filters.head.format.skipping(chosen, usable, counts)
    val wanted = indexes.flatMap(_.wantedRows)
    val inBlocks =
      if (wanted.isEmpty) byKeys else indexes.head.scan.format.readingBlocks(byKeys, wanted, counts)
    // A later action resets the metric, and only tasks count again.
    val (rows, onDriver) = (metrics("rows"), metrics("rows").value)
    indexes.foreach(_.probing.run.rowsSkipped = () => rows.value.max(onDriver))
    inBlocks
  }

  /** The SQL tab shows the scan that was planned, so it gets the counts of the one that runs. */
  private def shown[A: ClassTag](rows: RDD[A]): RDD[A] = {
    post(for ((name, metric) <- running.metrics.toSeq if metric.value > 0) yield {
      scan.metrics(name).set(metric.value)
      scan.metrics(name)
    })
    watched(OnePartitionExec.atLeast(rows.map(new CountRows[A](scan.metrics("numOutputRows")))))
  }

  /** A later action uses the same choice of files, so it must learn if one has been overwritten. */
  private def watched[A: ClassTag](rows: RDD[A]): RDD[A] =
    (scan, indexes.flatMap(_.skippedStamps).toMap) match {
      case (files: FileSourceScanExec, stamps) if stamps.nonEmpty =>
        rows.mapPartitionsWithIndex(
          new FailIfChanged[A](FileWatch.of(files.relation, stamps), firstAction))
      case _ => rows
    }

  private def post(ofScan: Seq[SQLMetric]): Unit = {
    for (last <- indexes.map(_.counted()).filter(_.nonEmpty).lastOption) {
      metrics("read").set(last.getOrElse(FileFate.Read, 0).toLong)
      metrics("unindexed").set(last.getOrElse(FileFate.Unindexed, 0).toLong)
    }
    val execution = sparkContext.getLocalProperty(SQLExecution.EXECUTION_ID_KEY)
    SQLMetrics.postDriverMetricUpdates(sparkContext, execution, ofScan ++ metrics.values)
  }
}

/** The action that chose the files has just looked at them. */
private final class FailIfChanged[A](skipped: FileWatch, chosenIn: Option[String])
    extends ((Int, Iterator[A]) => Iterator[A])
    with Serializable {
  override def apply(partition: Int, rows: Iterator[A]): Iterator[A] = {
    val task = TaskContext.get()
    val isLater = !chosenIn.contains(task.getLocalProperty(SQLExecution.EXECUTION_ID_KEY))
    if (partition == 0 && isLater && !skipped.areUnchangedFor(task))
      throw Errors.forUser(
        "A file has changed since this DataFrame first ran, when an index skipped it: make the " +
          "DataFrame again.")
    rows
  }
}

private final class CountRows[A](rows: SQLMetric) extends (A => A) with Serializable {
  override def apply(read: A): A = {
    rows += (read match { case batch: ColumnarBatch => batch.numRows; case _ => 1 })
    read
  }
}
