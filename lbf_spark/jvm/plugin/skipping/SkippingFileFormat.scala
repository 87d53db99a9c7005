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
 * It is mixed into the class of the format that it wraps, since Spark's scan goes by that class.
 */
trait WrappingFileFormat extends FileFormat {
  protected def inner: FileFormat

  override def supportBatch(session: SparkSession, schema: StructType): Boolean =
    inner.supportBatch(session, schema)

  override def isSplitable(session: SparkSession, options: Map[String, String], at: Path): Boolean =
    inner.isSplitable(session, options, at)

  override def fileConstantMetadataExtractors: Map[String, PartitionedFile => Any] =
    inner.fileConstantMetadataExtractors
}

/** A scan's Hadoop settings, for its tasks. Their entries are far quicker to send than `conf`. */
private final class ShippedSettings(@transient session: SparkSession, @transient own: Configuration)
    extends Serializable {
  private val entries = {
    val all = mutable.ArrayBuffer[(String, String)]()
    own.forEach(entry => all += entry.getKey -> entry.getValue)
    session.sparkContext.broadcast(all.toArray)
  }

  @transient lazy val conf: Configuration = {
    val made = new Configuration(false)
    for ((name, value) <- entries.value) made.set(name, value)
    made
  }
}

/** Reads through a `SkippingReader`. */
trait SkippingFileFormat extends WrappingFileFormat {
  protected def skipping: FooterSkipping

  override protected def inner: FileFormat = skipping.inner

  override def buildReaderWithPartitionValues(
      session: SparkSession,
      data: StructType,
      partitions: StructType,
      required: StructType,
      filters: Seq[Filter],
      options: Map[String, String],
      conf: Configuration): PartitionedFile => Iterator[InternalRow] = {
    val FooterSkipping(_, footers, columns, metrics) = skipping
    footers.configure(conf, filters, columns)
    val pushed = new PushedFilters(filters.toVector)
    val read = inner
      .buildReaderWithPartitionValues(session, data, partitions, required, pushed, options, conf)
    val settings = new ShippedSettings(session, conf)
    new SkippingReader(read, pushed, footers, settings, columns.toVector, metrics)
  }
}
