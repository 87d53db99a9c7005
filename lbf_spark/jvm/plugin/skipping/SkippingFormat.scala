package lbfspark.plugin.skipping

import java.io.IOException

import scala.collection.{immutable, mutable}

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.Path
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.execution.datasources.{FileFormat, PartitionedFile}
import org.apache.spark.sql.execution.datasources.orc.OrcFileFormat
import org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat
import org.apache.spark.sql.sources.Filter
import org.apache.spark.sql.types.{DataType, StructType}

/** For one column of a split: the share of each row group that `filter` lets a reader skip. */
private[skipping] case class Finding(skippable: Seq[Double], filter: Option[Filter])

private[skipping] case class Survey(groupBytes: Seq[Long], findings: Seq[Finding])

/** Reads one format's statistics. */
private[skipping] trait Footers extends Serializable {
  def format: Class[_ <: FileFormat]

  /** Whether a column of this type can be skipped by, in a file that stores it as expected. */
  def compares(kind: DataType): Boolean

  /** On the driver, before Spark's reader is made with `conf`. */
  def configure(conf: Configuration, pushed: Seq[Filter], requests: Seq[Request]): Unit = ()

  def survey(split: PartitionedFile, conf: Configuration, wanted: Seq[Wanted]): Survey
}

/**
 * Reads as `inner` does, but each task first holds its split's statistics against all of the keys.
 * It drops a split that has none of them, and else gives Spark's reader a few ranges that hold
 * every key which that split can have. So Spark's reader does all the decoding and skipping.
 */
private trait SkippingFormat extends FileFormat {
  protected def inner: FileFormat
  protected def footers: Footers
  protected def requests: Seq[Request]
  protected def skipped: Skipped

  override def supportBatch(session: SparkSession, schema: StructType): Boolean =
    inner.supportBatch(session, schema)

  override def isSplitable(
      session: SparkSession,
      options: Map[String, String],
      path: Path): Boolean =
    inner.isSplitable(session, options, path)

  override def fileConstantMetadataExtractors: Map[String, PartitionedFile => Any] =
    inner.fileConstantMetadataExtractors

  override def buildReaderWithPartitionValues(
      session: SparkSession,
      dataSchema: StructType,
      partitionSchema: StructType,
      requiredSchema: StructType,
      filters: Seq[Filter],
      options: Map[String, String],
      conf: Configuration): PartitionedFile => Iterator[InternalRow] = {
    footers.configure(conf, filters, requests)
    val pushed = new PushedFilters(filters.toVector)
    val read = inner.buildReaderWithPartitionValues(
      session,
      dataSchema,
      partitionSchema,
      requiredSchema,
      pushed,
      options,
      conf)
    val entries = mutable.ArrayBuffer[(String, String)]() // Far quicker to send than `conf`
    conf.forEach(entry => entries += entry.getKey -> entry.getValue)
    val settings = session.sparkContext.broadcast(entries.toArray)
    new SkippingReader(read, pushed, footers, settings, requests.toVector, skipped)
  }
}

private object SkippingFormat {
  def apply(
      format: FileFormat,
      statistics: Footers,
      asked: Seq[Request],
      counts: Skipped): FileFormat = {
    trait Bound extends SkippingFormat {
      override protected def inner: FileFormat = format
      override protected def footers: Footers = statistics
      override protected def requests: Seq[Request] = asked
      override protected def skipped: Skipped = counts
    }
    // Spark's scan goes by the format's class.
    if (statistics == Orc) new OrcFileFormat with Bound else new ParquetFileFormat with Bound
  }
}

/**
 * Spark's readers go through their filters anew for each file, and each task has a copy of its own,
 * so a task can add some for one file. A reader that doesn't look again reads all of it.
 */
private final class PushedFilters(own: Vector[Filter])
    extends immutable.Seq[Filter]
    with Serializable {
  private var all = own
  private var wasRead = false

  /** The result, and whether the reader looked at its filters. */
  def adding[A](more: Seq[Filter])(open: => A): (A, Boolean) = {
    all = own ++ more
    wasRead = false
    try {
      val opened = open
      (opened, wasRead)
    } finally all = own
  }

  override def iterator: Iterator[Filter] = { wasRead = true; all.iterator }
  override def apply(at: Int): Filter = all(at)
  override def length: Int = all.length
}

private final class SkippingReader(
    read: PartitionedFile => Iterator[InternalRow],
    pushed: PushedFilters,
    footers: Footers,
    settings: Broadcast[Array[(String, String)]],
    requests: Seq[Request],
    skipped: Skipped)
    extends (PartitionedFile => Iterator[InternalRow])
    with Serializable {
  // A survey reads the footer once more, so a task makes fewer while they find nothing.
  private val Patience = 4
  private var fruitless = 0

  @transient private lazy val conf = {
    val made = new Configuration(false)
    for ((name, value) <- settings.value) made.set(name, value)
    made
  }

  override def apply(split: PartitionedFile): Iterator[InternalRow] = {
    val wanted = requests.flatMap(_.wanted()).filter(_.isComparable)
    fruitless += 1
    if (wanted.isEmpty || fruitless > Patience && fruitless % Patience != 0) read(split)
    else narrowed(split, survey(split, wanted))
  }

  /**
   * Statistics that make no sense are no reason to fail. A failed read is: it may go well in the
   * next attempt, and both must give the same rows.
   */
  private def survey(split: PartitionedFile, wanted: Seq[Wanted]): Survey =
    try footers.survey(split, conf, wanted)
    catch { case odd: RuntimeException if !isAFailedRead(odd) => Survey(Nil, Nil) }

  private def isAFailedRead(error: Throwable): Boolean =
    error != null && (error.isInstanceOf[IOException] || isAFailedRead(error.getCause))

  private def narrowed(split: PartitionedFile, survey: Survey): Iterator[InternalRow] = {
    def together(findings: Seq[Finding]) = findings.map(_.skippable).transpose.map(_.max)
    val shares = together(survey.findings)
    if (shares.nonEmpty && shares.forall(_ == 1)) {
      fruitless = 0
      skipped.files += (if (split.length >= split.fileSize) 1 else 0)
      skipped.groups += shares.size
      skipped.bytes += split.length
      Iterator.empty
    } else {
      val offered = survey.findings.filter(_.filter.nonEmpty)
      val (rows, wereTaken) = pushed.adding(offered.flatMap(_.filter))(read(split))
      if (offered.nonEmpty) fruitless = 0
      for ((share, bytes) <- together(offered).zip(survey.groupBytes) if wereTaken) {
        skipped.groups += (if (share == 1) 1 else 0)
        skipped.bytes += (share * bytes).toLong
      }
      rows
    }
  }
}
