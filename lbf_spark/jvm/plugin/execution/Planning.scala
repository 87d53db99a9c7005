package lbfspark.plugin.execution

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.{Join, LocalRelation, LogicalPlan, ReturnAnswer}
import org.apache.spark.sql.catalyst.plans.physical.HashPartitioning
import org.apache.spark.sql.execution.{FileSourceScanExec, SparkPlan, SparkStrategy}
import org.apache.spark.sql.execution.adaptive.{
  LogicalQueryStage, QueryStageExec, ShuffleQueryStageExec
}
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.internal.SQLConf

import lbfspark.plugin.graph.{Exchanges, Scans}

/**
 * Turns our logical steps into physical ones. Adaptive execution plans the whole query again after
 * each stage, and so this is also where a probe stops waiting: it waits only while its source is in
 * the plan, ahead of an exchange that has yet to finish.
 */
object Planning extends SparkStrategy {
  override def apply(plan: LogicalPlan): Seq[SparkPlan] = plan match {
    case ReturnAnswer(query) =>
      releaseProbes(query)
      Nil
    case probe: Probe =>
      val probing =
        Probing(probe.supply, probe.effort)(probe.keys.map(_.dataType).toArray, probe.label)
      if (isOnScan(probe))
        Seq(
          ProbePlanning.onScan(probe, probing, planned(probe.child, probe.isShuffled), gate(probe)))
      else Seq(ProbeExec(probe.keys, probing, None, planLater(probe.child), gate(probe)))
    case gather: Gather => Seq(gathered(gather))
    case check: Check =>
      Seq(CheckExec(check.keys, check.supply, input(check.child, check.isShuffled)))
    case first: SourcesFirst => Seq(SourcesFirstExec(planLater(first.child)))
    case _ => Nil
  }

  /**
   * The shuffle is the one that Spark would add, so Spark still splits, coalesces and broadcasts
   * it.
   */
  private def gathered(gather: Gather): SparkPlan = {
    val isShuffled = gather.shuffleKeys.nonEmpty
    val rows = gather.keys.zip(gather.gatherings).foldLeft(input(gather.child, isShuffled)) {
      case (child, (keys, gathering)) => GatherExec(keys, gathering, child)
    }
    if (isShuffled)
      ShuffleExchangeExec(
        HashPartitioning(gather.shuffleKeys, SQLConf.get.numShufflePartitions),
        rows)
    else rows
  }

  private def isOnScan(step: LogicalPlan): Boolean = step match {
    case _: Probe => isOnScan(step.children.head)
    case _ => Scans.isScan(step)
  }

  private def input(child: LogicalPlan, isShuffled: Boolean): SparkPlan =
    if (Scans.bucketColumns(child).nonEmpty) planned(child, isShuffled) else planLater(child)

  /**
   * Spark splits a bucketed table's files when they go straight to a shuffle, but can't see through
   * our steps.
   */
  def planned(scan: LogicalPlan, isShuffled: Boolean): SparkPlan =
    SparkSession.active.sessionState.planner.plan(scan).next().transform {
      case files: FileSourceScanExec
          if files.bucketedScan && isShuffled && SQLConf.get.autoBucketedScanEnabled =>
        files.copy(disableBucketedScan = true)
    }

  private def gate(probe: Probe): Option[SparkPlan] = Some(probe.supply).collect {
    case gathering: Gathering if probe.waits && !gathering.release.isCompleted =>
      val gate = GateExec(gathering)
      gate.setLogicalLink(LocalRelation()) // Or Spark would take the gate's stage for the probe's.
      gate
  }

  private def releaseProbes(query: LogicalPlan): Unit = {
    val involved = query.collect {
      case probe: Probe => Seq(probe.supply).collect { case gathering: Gathering => gathering }
      case LogicalQueryStage(gather: Gather, stage) =>
        Some(stage).collect { case written: ShuffleQueryStageExec =>
          GatherExec.bind(written.shuffle)
        }
        gather.gatherings
    }.flatten
    if (involved.exists(!_.release.isCompleted)) {
      val pending = query.flatMap(stillToRun).flatMap(_.gatherings).toSet
      involved.filterNot(pending).foreach(_.stopWaiting())
    }
  }

  private def stillToRun(node: LogicalPlan): Seq[Gather] = node match {
    case LogicalQueryStage(gather: Gather, stage: QueryStageExec) if !stage.isMaterialized =>
      Seq(gather)
    case gather: Gather if gather.shuffleKeys.nonEmpty => Seq(gather)
    case join: Join if join.children.exists(_.isInstanceOf[Gather]) =>
      join.children.zip(Exchanges.of(join)).collect {
        case (gather: Gather, Some(kind)) if kind.isBroadcast => gather
      }
    case _ => Nil
  }
}
