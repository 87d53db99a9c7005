package lbfspark.plugin.planning

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.catalyst.plans.logical.Aggregate

import lbfspark.plugin.execution.Patience
import lbfspark.plugin.filters.Keys
import lbfspark.plugin.graph.{Edge, Exchanges, Place, Scans}
import lbfspark.plugin.skipping.Skipping

/** What a filter costs and saves, in core-nanoseconds. */
object Costs {
  private val ShufflePerRow = 500.0
  private val ShufflePerByte = 10.0
  private val AggregatePerRow = 150.0 // Rows are combined before they are shuffled.
  private val LookupPerRow = 25.0 // In a broadcast join's hash table
  private val ScanPerByte = 2.0
  private val IntegerKey = 8.0
  private val OtherKey = 40.0
  private val ChanceOfSkipping = 0.15 // that files are ordered by the key
  private val WaitForAShuffle = 4e7 // Every core idles this long between two stages,
  private val WaitForABroadcast = 1e7 // and this long for a filter where the stage waits anyway.
  private val IdleShare = 0.02 // of the target's time, that may go to waiting with idle cores
  private val RowsForEachKeyOfALargeSource = 256

  /** For each row that the target's scan reads and the filter rules out, if it may go unread. */
  def savedBySkipping(edge: Edge): Double =
    if (Skipping.columnsOf(edge, edge.targetKeys).isEmpty) 0
    else if (Scans.isDatabase(edge.target.node)) shuffle(edge.target) // A fetch costs as much.
    else ChanceOfSkipping * ScanPerByte * Estimates.width(edge.target.node)

  /** For each row that a probe drops, where `last` is the join that would else have dropped it. */
  def savedByDropping(edge: Edge, last: Place): Double = {
    val way = edge.target.upTo(last)
    // Broadcast joins on the way drop some of the rows at little cost.
    def arriving(place: Place) =
      (Estimates.kept(place.node) / Estimates.kept(way.head.node).max(Double.MinPositiveValue))
        .min(1)
    val shuffling = way.find(Exchanges.isShuffled).fold(0.0) { shuffled =>
      val isAggregated = shuffled.parent.exists(_.node.isInstanceOf[Aggregate])
      arriving(shuffled) * (if (isAggregated) AggregatePerRow else shuffle(edge.target))
    }
    // Only a test of whole batches is quicker than a lookup.
    val lookups = way.filter(Exchanges.isLookedUp).filter(_ => Scans.givesBatches(edge.target.node))
    shuffling + lookups.map(arriving(_) * LookupPerRow).sum
  }

  /** To test one key, or to gather one. */
  def perKey(keys: Seq[Expression]): Double =
    if (Keys.areOneInteger(keys.map(_.dataType))) IntegerKey else OtherKey

  /** To make a filter from this many rows of the source. */
  def gathering(edge: Edge, rows: Double): Double = {
    val cores = SparkSession.active.sparkContext.defaultParallelism
    val isBroadcast = Exchanges.isBroadcast(edge.source)
    // A source that is already partitioned by its key is shuffled for our sake alone.
    val extraShuffle =
      if (isBroadcast || Exchanges.isShuffled(edge.source)) 0 else shuffle(edge.source)
    val waiting = cores * (if (isBroadcast) WaitForABroadcast else WaitForAShuffle)
    waiting + rows * (2 * perKey(edge.sourceKeys) + extraShuffle)
  }

  def patience(targets: Seq[Place]): Patience = {
    val cores = SparkSession.active.sparkContext.defaultParallelism
    val rows = targets.map(target => Estimates.rows(target.node))
    val nanos =
      targets.zip(rows).map { case (target, count) => count * shuffle(target) }.sum / cores
    Patience(cores, (rows.sum / RowsForEachKeyOfALargeSource).toLong, (IdleShare * nanos).toLong)
  }

  private def shuffle(place: Place) = ShufflePerRow + ShufflePerByte * Estimates.width(place.node)
}
