package lbfspark.plugin.skipping

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.execution.{FileSourceScanExec, SQLExecution}
import org.apache.spark.sql.execution.datasources.HadoopFsRelation
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}
import org.apache.spark.sql.vectorized.ColumnarBatch

import lbfspark.plugin.graph.Scans

/**
 * Ranges for a table of files. A partition's value is Spark's own, so folders are skipped in any
 * format. Inside a file it is up to `Parquet` and `Orc`.
 */
private[skipping] object Files {
  private val MostForFolders = 100
  private val MostForData = 16

  def takeRanges(files: HadoopFsRelation, column: Attribute): Boolean =
    Scans.isListedBySpark(files) && {
      isPartition(files, column) || Scans.isReadPlainly(files, column) && (Parquet.compares(
        files,
        column) || Orc.compares(files, column))
    }

  def offer(
      scan: FileSourceScanExec,
      column: Attribute,
      spans: Seq[(Long, Long)]): Option[Offer] = {
    val files = scan.relation
    if (!takeRanges(files, column)) None
    else if (isPartition(files, column)) Offer.of(column, spans, MostForFolders)
    else
      Offer
        .of(column, spans, MostForData)
        .filterNot(_ => Parquet.skipsLittle(files, column.name, Offer.merged(spans, MostForData)))
  }

  def read(scan: FileSourceScanExec, offers: Seq[Offer]): RDD[InternalRow] = {
    val (onFolders, onData) = offers.partition(offer => isPartition(scan.relation, offer.column))
    val pruned = scan.copy(partitionFilters = scan.partitionFilters ++ onFolders.map(_.predicate))
    val narrow =
      if (onData.exists(offer => Orc.compares(scan.relation, offer.column)))
        pruned.copy(relation = Orc.skipping(scan.relation, onData))
      else pruned.copy(dataFilters = scan.dataFilters ++ onData.map(_.predicate))
    val counting = new CountRows(scan.metrics("numOutputRows"))
    val rows =
      if (scan.supportsColumnar) narrow.executeColumnar().map[Any](counting)
      else narrow.execute().map[Any](counting)
    showListing(narrow, scan)
    rows.asInstanceOf[RDD[InternalRow]] // Generated code takes batches under this type too.
  }

  private def isPartition(files: HadoopFsRelation, column: Attribute) =
    files.partitionSchema.fieldNames.contains(column.name)

  /**
   * The SQL tab shows the scan that was planned, so it gets the file counts of the one that runs.
   */
  private def showListing(running: FileSourceScanExec, planned: FileSourceScanExec): Unit = {
    val listed = for ((name, metric) <- running.metrics.toSeq if metric.value > 0) yield {
      planned.metrics(name).set(metric.value)
      planned.metrics(name)
    }
    val context = planned.session.sparkContext
    SQLMetrics.postDriverMetricUpdates(
      context,
      context.getLocalProperty(SQLExecution.EXECUTION_ID_KEY),
      listed)
  }
}

private final class CountRows(rows: SQLMetric) extends (Any => Any) with Serializable {
  override def apply(read: Any): Any = {
    rows += (read match { case batch: ColumnarBatch => batch.numRows; case _ => 1 })
    read
  }
}
