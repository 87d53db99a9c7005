package lbfspark.plugin.skipping

import scala.collection.immutable

import org.apache.hadoop.conf.Configuration
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.execution.datasources.PartitionedFile
import org.apache.spark.sql.sources.Filter

/** For one column of a split: the share of each row group that `predicate` lets a reader skip. */
case class Finding(skippable: Seq[Double], predicate: Option[Filter])

case class Survey(groupBytes: Seq[Long], findings: Seq[Finding])

/** Holds the statistics in a file's footer against the keys. */
trait FooterReader extends Serializable {

  /** On the driver. `conf` belongs to this scan alone, and no task has it yet. */
  def configure(conf: Configuration, pushed: Seq[Filter], filters: Seq[ColumnFilter]): Unit = ()

  def survey(split: PartitionedFile, conf: Configuration, filters: Seq[ColumnFilter]): Survey
}

/**
 * Drops a split that can hold no key. For any other, it gives Spark's reader a few ranges that hold
 * every key which that split can have, so Spark's reader does all the decoding.
 */
private final class SkippingReader(
    read: PartitionedFile => Iterator[InternalRow],
    pushed: PushedFilters,
    footers: FooterReader,
    settings: ShippedSettings,
    filters: Seq[ColumnFilter],
    metrics: SkipMetrics)
    extends (PartitionedFile => Iterator[InternalRow])
    with Serializable {
  // A survey reads the footer a second time. While surveys find nothing, one split in four has one.
  private val SurveyInterval = 4
  private var splitsSinceGain = 0

  override def apply(split: PartitionedFile): Iterator[InternalRow] = {
    val usable = filters.filter(_.isComparable())
    splitsSinceGain += 1
    val isDue = splitsSinceGain <= SurveyInterval || splitsSinceGain % SurveyInterval == 0
    if (usable.isEmpty || !isDue) read(split)
    else
      try readSome(split, footers.survey(split, settings.conf, usable))
      catch {
        case SkipFailure(error) if !SkipFailure.isOfTheStorage(error) =>
          val rows = read(split) // If Spark can't read it either, its own error says enough.
          SkipFailure.warn(metrics, error)
          rows
      }
  }

  private def readSome(split: PartitionedFile, survey: Survey): Iterator[InternalRow] = {
    def together(findings: Seq[Finding]) = findings.map(_.skippable).transpose.map(_.max)
    val shares = together(survey.findings)
    if (shares.nonEmpty && shares.forall(_ == 1)) {
      splitsSinceGain = 0
      metrics.files += (if (split.length >= split.fileSize) 1 else 0)
      metrics.groups += shares.size
      metrics.bytes += split.length
      Iterator.empty
    } else {
      val offered = survey.findings.filter(_.predicate.nonEmpty)
      val (rows, wereTaken) = pushed.adding(offered.flatMap(_.predicate))(read(split))
      if (offered.nonEmpty) splitsSinceGain = 0
      for ((share, bytes) <- together(offered).zip(survey.groupBytes) if wereTaken) {
        metrics.groups += (if (share == 1) 1 else 0)
        metrics.bytes += (share * bytes).toLong
      }
      rows
    }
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
    try open -> wasRead
    finally all = own
  }

  override def iterator: Iterator[Filter] = { wasRead = true; all.iterator }
  override def apply(at: Int): Filter = all(at)
  override def length: Int = all.length
}
