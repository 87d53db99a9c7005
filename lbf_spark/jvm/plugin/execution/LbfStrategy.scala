package lbfspark.plugin.execution

import scala.collection.mutable

import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.catalyst.plans.physical.HashPartitioning
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.catalyst.trees.TreePattern.LOGICAL_QUERY_STAGE
import org.apache.spark.sql.execution.{FileSourceScanExec, PlanLater, SparkPlan, SparkStrategy}
import org.apache.spark.sql.execution.adaptive.{
  LogicalQueryStage, QueryStageExec, ShuffleQueryStageExec
}
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.internal.SQLConf

import lbfspark.plugin.gathering.FilterCoordinator
import lbfspark.plugin.graph.{Exchange, Exchanges, Scans}

/**
 * Turns our logical steps into physical ones. Adaptive execution plans the whole query again after
 * each stage, so this is also where we learn what has ended, and which joins have changed.
 */
object LbfStrategy extends SparkStrategy {

  /** On a `Gather` whose exchange may change: how its join takes it in the newest plan. */
  private val plannedExchange = TreeNodeTag[Option[Exchange]]("lbf_exchange")

  /** On a union with our steps in it, if the session's own planner plans its query. */
  private val isPlannedByBranch = TreeNodeTag[Unit]("lbf_by_branch")

  private val gated = mutable.WeakHashMap[FilterCoordinator, Unit]()

  override def apply(plan: LogicalPlan): Seq[SparkPlan] = plan match {
    case ReturnAnswer(query) =>
      if (!query.containsPattern(LOGICAL_QUERY_STAGE)) FirstPlanning.note(query)
      query.foreach(noteExchanges)
      plan.foreach(KeptShuffles.noteOrphans)
      // A stream has a planner of its own, and only that one keeps state between batches.
      if (!query.isStreaming) query.foreach(noteUnion)
      releaseProbes(query)
      Nil
    case side if KeptShuffles.isOrphan(side) => Seq(KeptShuffles.plannedOrphan(side))
    case probe: Probe => Seq(probed(probe))
    case gather: Gather => Seq(gathered(gather))
    case first: BuildSidesFirst => Seq(BuildSidesFirstExec(planLater(first.child)))
    case union: Union if union.getTagValue(isPlannedByBranch).nonEmpty => Seq(branchByBranch(union))
    case join: Join if MeasuredJoins.governs(join) =>
      Seq(KeptShuffles.in(join, MeasuredJoins.choice(join)))
    case empty if OnePartitionExec.standsInFor(empty) =>
      Seq(OnePartitionExec(Planner.sparksChoice(empty)))
    case _ => Nil
  }

  private def noteUnion(node: LogicalPlan): Unit =
    if (node.isInstanceOf[Union] && node.exists(_.isInstanceOf[Step]))
      node.setTagValue(isPlannedByBranch, ())

  /**
   * Spark's own plan. For each branch that it fills in, it would walk all the earlier ones again,
   * and our steps double their length.
   */
  private def branchByBranch(union: Union): SparkPlan = Planner.sparksChoice(union).mapChildren {
    case PlanLater(branch) => Planner.whole(branch)
    case other => other
  }

  /**
   * Spark splits a bucketed table's files when they go straight to a shuffle, but can't see through
   * our steps.
   */
  def planned(scan: LogicalPlan, isShuffled: Boolean): SparkPlan =
    Planner.whole(scan).transform {
      case files: FileSourceScanExec
          if files.bucketedScan && isShuffled && SQLConf.get.autoBucketedScanEnabled =>
        files.copy(disableBucketedScan = true)
    }

  private def probed(probe: Probe): SparkPlan = {
    val kinds = probe.keys.map(_.dataType).toArray
    val probing = Probing(probe.supplier, probe.effort)(kinds, probe.label)
    if (isOnScan(probe))
      ProbePlanning.onScan(probe, probing, planned(probe.child, probe.isShuffled), gate(probe))
    else ProbeExec(probe.keys, probing, None, planLater(probe.child), gate(probe))
  }

  /**
   * Nothing of ours stands above the shuffle, so Spark still splits, coalesces or broadcasts it.
   */
  private def gathered(gather: Gather): SparkPlan = {
    val input =
      if (Scans.bucketColumns(gather.child).isEmpty) planLater(gather.child)
      else planned(gather.child, isStillShuffled(gather))
    val isStreamed = gather.getTagValue(plannedExchange).contains(None)
    val rows = gather.keys.zip(gather.coordinators).foldLeft(input) {
      case (child, (keys, coordinator)) => GatherExec(keys, coordinator, isStreamed, child)
    }
    if (isStillShuffled(gather))
      ShuffleExchangeExec(
        HashPartitioning(gather.shuffleKeys, SQLConf.get.numShufflePartitions),
        rows)
    else rows
  }

  private def isStillShuffled(gather: Gather): Boolean =
    gather.isShuffled && gather.getTagValue(plannedExchange).forall(_.exists(!_.isBroadcast))

  /** A shuffle that has been written stays, so that the side is not computed again. */
  private def mayChangeExchange(gather: Gather): Boolean =
    !gather.isShuffled || gather.getTagValue(plannedExchange).isEmpty ||
      !gather.isShared && !gather.coordinators.exists(_.hasBuildSideEnded)

  private def isOnScan(step: LogicalPlan): Boolean = step match {
    case probe: Probe => isOnScan(probe.child)
    case _ => Scans.isScan(step)
  }

  private def gate(probe: Probe): Option[SparkPlan] =
    for (coordinator <- probe.coordinator if probe.waits && coordinator.isWaitedFor) yield {
      gated.synchronized(gated(coordinator) = ())
      val gate = GateExec(coordinator)
      gate.setLogicalLink(LocalRelation()) // Or Spark would take the gate's stage for the probe's.
      gate
    }

  private def noteExchanges(node: LogicalPlan): Unit = node match {
    case join: Join =>
      lazy val exchanges = Exchanges.in(MeasuredJoins.choice(join))
      join.children.zipWithIndex.foreach {
        case (gather: Gather, side) if mayChangeExchange(gather) =>
          gather.setTagValue(plannedExchange, exchanges(side))
        case _ =>
      }
    case _ =>
  }

  /**
   * A probe waits only while the plan holds a stage of its build side that has yet to end. Spark
   * plans again when any stage ends, so no probe waits for ever. It may reject the new plan and
   * keep a gate that this plan no longer shows, so every gate is looked at.
   */
  private def releaseProbes(query: LogicalPlan): Unit = {
    val inPlan = query.collect {
      case probe: Probe => probe.coordinator.toSeq
      case LogicalQueryStage(gather: Gather, stage) =>
        Some(stage).collect { case written: ShuffleQueryStageExec =>
          GatherExec.bind(written.shuffle)
        }
        gather.coordinators
    }.flatten
    val stillToRun = query.flatMap(awaitingAStage).toSet
    val ended = gated
      .synchronized {
        gated.keys.filterNot(_.isWaitedFor).toList.foreach(gated.remove)
        gated.keys.toList
      }
      .filter(_.hasBuildSideEnded)
    (inPlan ++ ended).filterNot(stillToRun).foreach(_.stopWaiting())
  }

  private def awaitingAStage(node: LogicalPlan): Seq[FilterCoordinator] = node match {
    case LogicalQueryStage(gather: Gather, stage: QueryStageExec) if !stage.isMaterialized =>
      gather.coordinators
    // Spark doesn't always link a stage to its place in the plan, so this one may have run.
    case gather: Gather
        if isStillShuffled(gather) ||
          gather.getTagValue(plannedExchange).flatten.exists(_.isBroadcast) =>
      gather.coordinators.filterNot(_.hasBuildSideEnded)
    case _ => Nil
  }
}
