package lbfspark.plugin.planning

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.Expression

import lbfspark.plugin.filters.Keys
import lbfspark.plugin.graph.{Edge, Exchanges, Place, Scans}
import lbfspark.plugin.skipping.ScanRanges

/** What a filter costs and saves, in core-nanoseconds. */
object Costs {
  private val ShufflePerRow = 500.0
  private val ShufflePerByte = 10.0
  private val ScanPerByte = 2.0
  private val IntegerKey = 8.0
  private val OtherKey = 40.0
  private val ChanceOfSkipping = 0.15 // that files are ordered by the key
  private val WaitForAShuffle = 4e7 // Every core idles this long between two stages,
  private val WaitForABroadcast = 1e7 // and this long for a filter where the stage waits anyway.

  /** For each target row that the filter drops, where `last` is the join that would else have dropped it. */
  def savedPerRow(edge: Edge, last: Place): Double =
    if (edge.target.upTo(last).exists(Exchanges.isShuffled)) shuffle(edge.target)
    else if (!ScanRanges.mayReach(edge.target.node, edge.targetKeys)) 0
    else if (Scans.isDatabase(edge.target.node)) shuffle(edge.target) // A fetch costs about the same.
    else ChanceOfSkipping * ScanPerByte * Estimates.width(edge.target.node)

  /** To test one key, or to gather one. */
  def perKey(keys: Seq[Expression]): Double = if (Keys.areOneInteger(keys.map(_.dataType))) IntegerKey else OtherKey

  /** To make a filter from this many rows of the source. */
  def gathering(edge: Edge, rows: Double): Double = {
    val cores = SparkSession.active.sparkContext.defaultParallelism
    val isBroadcast = Exchanges.isBroadcast(edge.source)
    // A source that is already partitioned by its key is shuffled for our sake alone.
    val extraShuffle = if (isBroadcast || Exchanges.isShuffled(edge.source)) 0 else shuffle(edge.source)
    cores * (if (isBroadcast) WaitForABroadcast else WaitForAShuffle) + rows * (2 * perKey(edge.sourceKeys) + extraShuffle)
  }

  private def shuffle(place: Place) = ShufflePerRow + ShufflePerByte * Estimates.width(place.node)
}
