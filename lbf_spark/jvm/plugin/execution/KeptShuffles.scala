package lbfspark.plugin.execution

import java.util.UUID

import org.apache.spark.sql.catalyst.expressions.Expression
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

import lbfspark.plugin.graph.{PlanPosition, StageReading}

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
   * A side that the first plan shuffles by `keys` for the join with this `id`. `isNarrowedBeside`
   * says that the filter of a higher join makes the other side smaller.
   */
  private case class FirstShuffle(
      id: AnyRef,
      keys: Seq[Expression],
      above: StageReading,
      isNarrowedBeside: Boolean)

  private val firstShuffle = TreeNodeTag[FirstShuffle]("lbf_first_shuffle")
  private val joinId = TreeNodeTag[AnyRef]("lbf_join_id")
  private val lostItsJoin = TreeNodeTag[Unit]("lbf_lost_its_join")

  /** On a join, if one of its shuffles also serves another part of the query. */
  val sharesAShuffle: TreeNodeTag[Unit] = TreeNodeTag("lbf_shares_a_shuffle")

  private[execution] def noteFirstPlan(side: PlanPosition, isNarrowedBeside: Boolean): Unit =
    for (join <- side.parent; exchange <- side.exchange if exchange.keys.nonEmpty) {
      val isKnown =
        join.node.getTagValue(sharesAShuffle).isEmpty && StageReading.fillsTheCores(side)
      val above = if (isKnown) StageReading.of(join) else StageReading.Unknown
      val id = join.node.getTagValue(joinId).getOrElse(UUID.randomUUID)
      join.node.setTagValue(joinId, id)
      if (above != StageReading.Once)
        side.node.setTagValue(
          firstShuffle,
          FirstShuffle(id, exchange.keys, above, isNarrowedBeside))
    }

  /** This `choice` for the join, with its streamed side shuffled if it has to be. */
  private[execution] def in(join: Join, choice: SparkPlan): SparkPlan = choice match {
    case hashed: BroadcastHashJoinExec =>
      val streamed = if (hashed.buildSide == BuildLeft) 1 else 0
      val side = join.children(streamed)
      side.getTagValue(firstShuffle).filter(_ => !isOrphan(side)).fold(choice) { first =>
        hashed.withNewChildren(hashed.children.updated(streamed, planned(side, first)))
      }
    case _ => choice
  }

  /** Spark removes an outer or anti join whose other side turns out empty. */
  private[execution] def noteOrphans(node: LogicalPlan): Unit =
    for (side <- node.children; first <- side.getTagValue(firstShuffle))
      if (!node.isInstanceOf[Join] || !node.getTagValue(joinId).contains(first.id))
        side.setTagValue(lostItsJoin, ())

  private[execution] def isOrphan(side: LogicalPlan): Boolean =
    side.getTagValue(lostItsJoin).nonEmpty

  private[execution] def plannedOrphan(side: LogicalPlan): SparkPlan = {
    side.unsetTagValue(lostItsJoin)
    val first = side.getTagValue(firstShuffle)
    first.fold(Planner.whole(side))(own => planned(side, own.copy(isNarrowedBeside = false)))
  }

  private def planned(side: LogicalPlan, first: FirstShuffle): SparkPlan = {
    val rows = Planner.whole(side)
    val wanted = HashPartitioning(first.keys, SQLConf.get.numShufflePartitions)
    if (mustShuffle(EnsureRequirements()(rows), first)) shuffled(rows, wanted, side)
    else {
      side.unsetTagValue(firstShuffle) // Spark would reject any later plan that brought it back.
      rows
    }
  }

  private def mustShuffle(side: SparkPlan, first: FirstShuffle): Boolean = {
    val (layout, needed) = (side.outputPartitioning, ClusteredDistribution(first.keys))
    val needsNoShuffle = side.isInstanceOf[ShuffleQueryStageExec] ||
      layout != SinglePartition && layout.satisfies(needed) &&
      layout.createShuffleSpec(needed).canCreatePartitioning
    val isReadOnce =
      first.above == StageReading.OnceIfUnpartitioned && layout.isInstanceOf[UnknownPartitioning]
    // Without that filter the other side might be too large to broadcast at all.
    !needsNoShuffle && !isReadOnce && (first.isNarrowedBeside || isHeldUpOnlyByUs(side))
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
