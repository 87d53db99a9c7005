package lbfspark.plugin.planning

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.catalyst.plans.logical.Aggregate

import lbfspark.plugin.filters.Keys
import lbfspark.plugin.formats.{Jdbc, TableFormat}
import lbfspark.plugin.gathering.EarlyStart
import lbfspark.plugin.graph.{Edge, Exchanges, PlanPosition, Scans}

/** What a filter costs and saves, in core-nanoseconds. */
object Costs {
  private val ShufflePerRow = 500.0
  private val ShufflePerByte = 10.0
  private val AggregatePerRow = 150.0 // Rows are combined before they are shuffled.
  private val LookupPerRow = 25.0 // In a broadcast join's hash table
  private val NestedLoopPerPair = 3.0
  private val ScanPerByte = 2.0
  private val IntegerKey = 8.0
  private val OtherKey = 40.0
  private val GatheringARange = 1500.0
  private val ChanceOfSkipping = 0.15 // that files are ordered by the key
  private val GapAfterABroadcast = 0.25 // of that after a shuffle, since the stage waits anyway

  /**
   * For each row that the probe side's scan reads and the filter rules out, if it may go unread.
   */
  def savedBySkipping(edge: Edge, skips: SkipColumns): Double =
    if (skips.allowed.isEmpty) 0
    else if (TableFormat.of(edge.probe.node).contains(Jdbc))
      shuffle(edge.probe) // A fetch costs as much.
    else ChanceOfSkipping * ScanPerByte * Estimates.width(edge.probe.node)

  /** For each row that a probe drops, where `last` is the join that would else have dropped it. */
  def savedByDropping(edge: Edge, last: PlanPosition): Double = {
    val way = edge.probe.upTo(last)
    // Broadcast joins on the way drop some of the rows at little cost.
    def arriving(position: PlanPosition) =
      (Estimates.kept(position.node) / Estimates.kept(way.head.node).max(Double.MinPositiveValue))
        .min(1)
    val shuffling = way.find(Exchanges.isShuffled).fold(0.0) { shuffled =>
      val isAggregated = shuffled.parent.exists(_.node.isInstanceOf[Aggregate])
      arriving(shuffled) * (if (isAggregated) AggregatePerRow else shuffle(edge.probe))
    }
    // Only a test of whole batches is quicker than a lookup.
    val lookups =
      way.filter(Exchanges.isLookedUp).filter(_ => Scans.isColumnar(edge.probe.node))
    val loops =
      way.filter(step => Exchanges.isLookedUp(step) && step.parent.exists(Exchanges.isNestedLoop))
    val pairs = loops.flatMap(_.parent.get.children).filter(Exchanges.isBroadcast)
    shuffling + lookups.map(arriving(_) * LookupPerRow).sum +
      pairs.map(side => Estimates.rows(side.node) * NestedLoopPerPair).sum
  }

  /** To test one key, or to gather one. */
  def perKey(keys: Seq[Expression]): Double =
    if (Keys.areOneInteger(keys.map(_.dataType))) IntegerKey else OtherKey

  /** To make a filter from this many rows of the build side, or to check a stored one by them. */
  def making(edge: Edge, rows: Double, isStored: Boolean, thresholds: Thresholds): Double = {
    val isBroadcast = Exchanges.isBroadcast(edge.build)
    // A build side that is already partitioned by its key is shuffled for our sake alone.
    val extraShuffle =
      if (isBroadcast || Exchanges.isShuffled(edge.build)) 0 else shuffle(edge.build)
    val waiting = cores * thresholds.stageGapNanos * (if (isBroadcast) GapAfterABroadcast else 1)
    val perRow =
      if (edge.ends.nonEmpty) GatheringARange else (if (isStored) 1 else 2) * perKey(edge.buildKeys)
    waiting + rows * (perRow + extraShuffle)
  }

  def earlyStart(probeSides: Seq[PlanPosition], thresholds: Thresholds): EarlyStart = {
    val rows = probeSides.map(side => Estimates.rows(side.node))
    EarlyStart(
      cores,
      (thresholds.largeBuildShare * rows.sum).toLong,
      (thresholds.idleShare * mostSaved(probeSides) / cores).toLong,
      thresholds.rowsPerWindow)
  }

  /** If a filter dropped every row of these probe sides. */
  def mostSaved(probeSides: Seq[PlanPosition]): Double =
    probeSides.map(side => Estimates.rows(side.node) * shuffle(side)).sum

  private def cores = SparkSession.active.sparkContext.defaultParallelism

  private def shuffle(position: PlanPosition) =
    ShufflePerRow + ShufflePerByte * Estimates.width(position.node)
}
