package lbfspark.plugin.skipping

import scala.collection.mutable

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.Path
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.execution.datasources.{FileFormat, PartitionedFile}
import org.apache.spark.sql.sources.Filter
import org.apache.spark.sql.types.StructType

/** What a `SkippingFileFormat` reads with, and skips by. */
case class FooterSkipping(
    inner: FileFormat,
    footers: FooterReader,
    filters: Seq[ColumnFilter],
    metrics: SkipMetrics)

/**
 * Reads through a `SkippingReader`. It is mixed into the class of the format that it wraps, since
 * Spark's scan goes by that class.
 */
trait SkippingFileFormat extends FileFormat {
  protected def skipping: FooterSkipping

  override def supportBatch(session: SparkSession, schema: StructType): Boolean =
    skipping.inner.supportBatch(session, schema)

  override def isSplitable(session: SparkSession, options: Map[String, String], at: Path): Boolean =
    skipping.inner.isSplitable(session, options, at)

  override def fileConstantMetadataExtractors: Map[String, PartitionedFile => Any] =
    skipping.inner.fileConstantMetadataExtractors

  override def buildReaderWithPartitionValues(
      session: SparkSession,
      data: StructType,
      partitions: StructType,
      required: StructType,
      filters: Seq[Filter],
      options: Map[String, String],
      conf: Configuration): PartitionedFile => Iterator[InternalRow] = {
    val FooterSkipping(inner, footers, columns, metrics) = skipping
    footers.configure(conf, filters, columns)
    val pushed = new PushedFilters(filters.toVector)
    val read = inner
      .buildReaderWithPartitionValues(session, data, partitions, required, pushed, options, conf)
    val entries = mutable.ArrayBuffer[(String, String)]() // Far quicker to send than `conf`
    conf.forEach(entry => entries += entry.getKey -> entry.getValue)
    val settings = session.sparkContext.broadcast(entries.toArray)
    new SkippingReader(read, pushed, footers, settings, columns.toVector, metrics)
  }
}
