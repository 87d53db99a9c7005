package lbfspark.plugin.report

import scala.util.Try

import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.metric.SQLMetric

import lbfspark.plugin.filters.{JoinFilter, KeyedFilter, PassAll, RowCounts}
import lbfspark.plugin.indexes.FileFate
import lbfspark.plugin.reasons.Reason

/**
 * A filter, for people. `notes` say what it does without, and why. `signature` tells the same
 * filter in another plan of the same DataFrame. With an `index`, it is a choice of files.
 */
case class Label(
    build: String,
    buildKeys: String,
    probe: String,
    probeKeys: String,
    notes: Seq[Reason],
    @transient signature: () => Any,
    storedFile: Option[String] = None,
    index: Option[String] = None) {

  /** Holds on to no plan. */
  private[report] lazy val identity: Any = (copy(signature = null), Try(signature()))

  def text(keys: Seq[Expression]): String = s"lbf_probe(${keys.mkString(", ")}) from $build"
}

/** A plan node that applies a filter. */
trait Labelled {
  def label: Label
}

/** One column's part in a scan's skipping. `counts` are those of the whole scan. */
case class SkipRun(column: String, ranges: Int, disorder: SQLMetric, counts: Map[String, SQLMetric])

/** Of the files that an index skipped, the share of which Spark would have read no row either. */
final class SkippedAnyway(measure: () => Double) {
  lazy val share: Double = measure()
}

/** What one probe did. It keeps facts about its filter, and not the filter's bits. */
final class Run(filter: JoinFilter, val counts: RowCounts, val onlySkips: Boolean) {
  val kind: String = filter.kind
  val bytes: Long = filter.bytes
  val passesAll: Option[Reason] = Some(filter).collect { case PassAll(reason) => reason }
  val isMadeOnExecutors: Boolean = filter match {
    case keyed: KeyedFilter => keyed.isMadeOnExecutors
    case _ => false
  }
  @volatile var skipping: Seq[SkipRun] = Nil

  /** For a choice of files: how many met this fate. */
  @volatile var files: Map[FileFate, Int] = Map.empty

  @volatile var skippedAnyway: Option[SkippedAnyway] = None
  @volatile var rowsSkipped: () => Long = () => 0

  def ranges: Int = skipping.map(_.ranges).sum
  def skipped(name: String): Long = skipping.headOption.fold(0L)(_.counts(name).value)
}

/** Recent probes, for `lbf.explain`: `write`, `show` and `count` each run a plan of their own. */
object Runs {
  private val recent = new Recent[Any, Run](256)

  def record(label: Label, run: Run): Run = {
    recent(label.identity) = run
    run
  }

  def last(label: Label): Option[Run] = recent.get(label.identity)
}
