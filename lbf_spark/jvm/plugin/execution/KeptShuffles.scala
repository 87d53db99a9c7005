package lbfspark.plugin.execution

import org.apache.spark.sql.catalyst.optimizer.BuildLeft
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}
import org.apache.spark.sql.catalyst.plans.physical._
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.execution.SparkPlan
import org.apache.spark.sql.execution.adaptive.{
  AdaptiveSparkPlanHelper, QueryStageExec, ShuffleQueryStageExec
}
import org.apache.spark.sql.execution.exchange.{EnsureRequirements, Exchange, ShuffleExchangeExec}
import org.apache.spark.sql.execution.joins.BroadcastHashJoinExec
import org.apache.spark.sql.internal.SQLConf

import lbfspark.plugin.graph.StageReading

/**
 * Keeps the shuffles that Spark would have started if no probe had waited.
 *
 * Spark starts both sides of a join at once. If one turns out small, the join becomes a broadcast,
 * and reads the other's shuffle. A probe side that has waited has no shuffle yet, so Spark would
 * move its scan into the stage above the join. That saves a shuffle if the stage above is a write
 * or an aggregate. But below `coalesce(1)` the scan would run in one task, and below `orderBy`
 * twice.
 */
object KeptShuffles extends AdaptiveSparkPlanHelper {

  /**
   * What the first plan says of a join. `exchanged` are the sides that it shuffles or broadcasts, 0
   * for left and 1 for right. `narrowed` are those that the filter of a higher join makes smaller.
   */
  private case class FirstPlan(above: StageReading, exchanged: Set[Int], narrowed: Set[Int])

  private val firstPlan = TreeNodeTag[FirstPlan]("lbf_first_plan")

  /** On a join, if one of its shuffles also serves another part of the query. */
  val sharesAShuffle: TreeNodeTag[Unit] = TreeNodeTag("lbf_shares_a_shuffle")

  private[execution] def noteFirstPlan(
      join: Join,
      above: StageReading,
      exchanged: Set[Int],
      narrowed: Set[Int]): Unit = {
    val reading = if (join.getTagValue(sharesAShuffle).isEmpty) above else StageReading.Unknown
    if (reading != StageReading.Once)
      join.setTagValue(firstPlan, FirstPlan(reading, exchanged, narrowed))
  }

  /** This `choice` for the join, with its streamed side shuffled if it has to be. */
  private[execution] def in(join: Join, choice: SparkPlan): SparkPlan =
    (choice, join.getTagValue(firstPlan)) match {
      case (hashed: BroadcastHashJoinExec, Some(first)) =>
        val streamed = if (hashed.buildSide == BuildLeft) 1 else 0
        if (!first.exchanged(streamed)) choice
        else {
          val rows = Planner.whole(join.children(streamed))
          val keys = Seq(hashed.leftKeys, hashed.rightKeys)(streamed)
          val wanted = HashPartitioning(keys, SQLConf.get.numShufflePartitions)
          val isKept = mustShuffle(EnsureRequirements()(rows), wanted, first, streamed)
          // Spark would reject any later plan that brought the shuffle back.
          if (!isKept) join.setTagValue(firstPlan, first.copy(exchanged = Set.empty))
          val side = if (isKept) shuffled(rows, wanted, join.children(streamed)) else rows
          hashed.withNewChildren(hashed.children.updated(streamed, side))
        }
      case _ => choice
    }

  private def mustShuffle(
      side: SparkPlan,
      wanted: HashPartitioning,
      first: FirstPlan,
      streamed: Int): Boolean = {
    val layout = side.outputPartitioning
    val needsNoShuffle = side.isInstanceOf[ShuffleQueryStageExec] ||
      layout != SinglePartition && layout.satisfies(ClusteredDistribution(wanted.expressions))
    val isReadOnce =
      first.above == StageReading.OnceIfUnpartitioned && layout.isInstanceOf[UnknownPartitioning]
    // Without that filter the other side might be too large to broadcast at all.
    val isBroadcastByOurDoing = first.narrowed(1 - streamed)
    !needsNoShuffle && !isReadOnce && (isBroadcastByOurDoing || isHeldUpOnlyByUs(side))
  }

  /**
   * Spark itself leaves out a shuffle whose side still awaits another stage. It may well do so for
   * a side that only reads a probe's shuffle, since probe sides are the slow ones.
   */
  private def isHeldUpOnlyByUs(side: SparkPlan): Boolean = {
    def hasProbe(plan: SparkPlan) = find(plan)(_.isInstanceOf[ProbeExec]).nonEmpty
    val awaitsAStageOfSparks = side.exists {
      case _: GateExec => false
      case stage: QueryStageExec => !stage.isMaterialized && !hasProbe(stage)
      case exchange: Exchange => !hasProbe(exchange)
      case _ => false
    }
    hasProbe(side) && !awaitsAStageOfSparks && scansOrProbes(side)
  }

  /** In the plan's last stage. */
  private def scansOrProbes(plan: SparkPlan): Boolean = plan match {
    case _: Exchange | _: QueryStageExec => false
    case _: ProbeExec => true
    case _ => plan.children.isEmpty || plan.children.exists(scansOrProbes)
  }

  private def shuffled(rows: SparkPlan, by: Partitioning, side: LogicalPlan): SparkPlan = {
    val shuffle = ShuffleExchangeExec(by, rows)
    shuffle.setLogicalLink(side) // Or Spark would take its stage for the whole join.
    shuffle
  }
}
