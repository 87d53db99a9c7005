package lbfspark.plugin.reasons

import java.util.Locale

// Why a join is left alone.

/** No setting or hint overrides one of these. */
sealed abstract class Unsafe(cause: String, cure: String = "") extends Reason(cause, cure) {
  override def isUnsafe: Boolean = true
}

case class NotAQuery()
    extends Unsafe("Only queries, and the commands that write their rows, are filtered.")

case class KeepsUnmatchedRows(joinType: String)
    extends Unsafe(s"A $joinType join keeps the unmatched rows.")

case class StreamOnProbeSide()
    extends Unsafe("A stream's rows may be kept for later, so only a table is filtered.")

case class NoEquality()
    extends Unsafe("The condition has no equality or range between the two sides to filter on.")

case class NotIn()
    extends Unsafe(
      "NOT IN must see every NULL, so it has no equality to filter on.",
      "Write NOT EXISTS, which gives the same rows if neither key is ever NULL.")

case class UnsupportedKey(key: String, dataType: String)
    extends Unsafe(s"Keys such as $key ($dataType) are not supported.")

case class KeyMayFail(key: String)
    extends Unsafe(
      s"Computing $key could fail on a row that Spark would not look at.",
      "Join on a stored column.")

case class RecursiveQuery() extends Unsafe("It is part of a recursive query.")

case class Observed()
    extends Unsafe("A filter could change what `observe` reports:", "observe after the join.")

case class PlanningFailed(error: String) extends Unsafe(s"The plugin failed: $error")

case class LimitNeedsOnlyPart(build: String)
    extends Reason(s"A filter needs all of $build, and under a limit Spark computes only part.")

case class BuildSideMayFail(build: String)
    extends Reason(
      s"A filter needs all of $build, which could fail on a row that Spark would not compute.",
      "Checkpoint that side first.")

case class HintedOff() extends Reason("The query has the hint NO_LBF.")

case class HintNotFollowed(table: String, because: Reason)
    extends Reason(s"The hint LBF($table) can't be followed. ${because.cause}", because.cure) {
  override def isUnsafe: Boolean = because.isUnsafe
}

case class RunsNatively(engine: String)
    extends Reason(
      s"$engine runs this query natively, and a filter would break its stages.",
      Cures.Force)

case class CachedWhileOff()
    extends Reason("It was cached while the plugin was off:", "unpersist it and cache it again.")

case class SparkFiltersIt()
    extends Reason("Spark's own partition pruning or runtime filter covers it.")

case class ProbeSideShared()
    extends Reason(
      "Spark computes the side that could be filtered once, for this join and for another use.")

case class NoExchange()
    extends Reason(
      "Spark joins it as a cartesian product, in which neither side runs first.",
      "Give the smaller side the hint BROADCAST.")

case class ProbeSideBroadcast()
    extends Reason("Spark broadcasts the side that could be filtered, before it reads the other.")

case class BuildSideBucketed()
    extends Reason("The other side is bucketed by the key, so it has no shuffle to take keys from.")

case class NeedsAdaptiveExecution()
    extends Reason(
      "A broadcast can wait for a filter only with spark.sql.adaptive.enabled.",
      "Switch that on.")

case class BuildSideLarger(probe: String, rows: Double)
    extends Reason(Cures.sized(probe, rows, "the other side has more"), Cures.Force)

case class TooFewRows(probe: String, rows: Double)
    extends Reason(Cures.sized(probe, rows, "too few to repay a filter"), Cures.Force)

case class MostRowsMatch(probe: String, rows: Double)
    extends Reason(
      Cures.sized(probe, rows, "too few of them are expected to lack a partner"),
      Cures.Force)

case class SideUnderestimated(side: String)
    extends Reason(
      s"Spark plans to broadcast $side, whose rows may grow after a shuffle, and a filter " +
        "could keep it from changing that plan.",
      "If that side is small, give it the hint BROADCAST."
    )

case class NoScanBelowBroadcast(probe: String)
    extends Reason(
      s"Spark broadcasts this join, and no filter can move below it to a scan of $probe.")

case class BroadcastCannotSkip(probe: String, because: Option[Reason])
    extends Reason(
      s"Spark broadcasts this join, and the reader of $probe can't skip by this key." +
        because.fold("")(" " + _.cause),
      because.fold("")(_.cure))

case class AlreadyPartitioned(probe: String)
    extends Reason(s"$probe is already partitioned by the key, so it is not shuffled.")

private object Cures {
  val Force = "spark.lbf.force=true filters it anyway."

  def sized(table: String, rows: Double, cause: String): String =
    "By estimate, %s has about %,.0f rows, and %s.".formatLocal(Locale.ROOT, table, rows, cause)
}
