package lbfspark.plugin.planning

import org.apache.spark.sql.catalyst.expressions.{Attribute, AttributeMap, SubqueryExpression}
import org.apache.spark.sql.catalyst.plans.logical.{LogicalPlan, Project, Union, Window}
import org.apache.spark.sql.internal.SQLConf

import lbfspark.plugin.execution._
import lbfspark.plugin.gathering.{FilterCoordinator, WaitBudget}
import lbfspark.plugin.graph._
import lbfspark.plugin.report.{Label, Signature}

/**
 * Writes the chosen filters into the plan: a `Gather` on each build side, and a `Probe` on each
 * probe side. Parts of the plan that were equal stay equal, so Spark still runs them once.
 */
final class Placement(graph: JoinGraph, transfers: Seq[Transfer]) {
  private val isAdaptive = SQLConf.get.adaptiveExecutionEnabled
  private val byProbeSide = transfers.groupBy(_.edge.probe)
  private val feeders = transfers.flatMap(_.feeders).toSet
  private val servedBy = transfers
    .flatMap(transfer => transfer.chain.map(_ -> transfer))
    .groupBy(_._1)
    .map { case (feeder, all) => feeder -> all.map(_._2) }
  private val filteringJoins = transfers.map(_.edge.join).toSet

  private val filters = new SharedFilters(graph.sharing, transfers)
  private val byFilter = transfers.groupBy(filters.numberOf)
  private val coordinators = byFilter.map { case (id, all) => id -> coordinatorFor(all) }

  // For each position that shares a build side's exchange, one transfer of each filter
  private val byBuildSide: Map[PlanPosition, Seq[Transfer]] = transfers
    .filter(transfer => byFilter(filters.numberOf(transfer)).head eq transfer)
    .flatMap(transfer => filters.copiesOf(transfer.edge.build).map(_ -> transfer))
    .groupBy(_._1)
    .map { case (position, all) => position -> all.map(_._2) }

  def result: LogicalPlan = {
    for (join <- graph.joins if isAdaptive && join.children.exists(graph.sharing.twins(_).size > 1))
      join.node.setTagValue(KeptShuffles.sharesAShuffle, ())
    render(graph.root)
  }

  private def coordinatorFor(all: Seq[Transfer]): FilterCoordinator = {
    val thresholds = all.head.settings.thresholds
    val probeSides = all.map(_.edge.probe)
    // A filter that narrows a build side also serves the probe sides further down its chain.
    val served = all.flatMap(servedBy).map(_.edge.probe).distinct
    val budget = WaitBudget(Costs.mostSaved(served), thresholds.leastWaitNanos)
    new FilterCoordinator(
      all.head.kind.origin(all),
      if (all.forall(mayComeLate)) Some(Costs.earlyStart(probeSides, thresholds)) else None,
      if (all.exists(_.isForced)) None else Some(budget),
      thresholds.keysPerMessage
    )
  }

  private def mayComeLate(transfer: Transfer) =
    isAdaptive && !Exchanges.isBroadcast(transfer.edge.build) &&
      effort(transfer).isInstanceOf[Effort.WhileItPays] &&
      transfer.skips.areLeftToTasks

  private def render(position: PlanPosition): LogicalPlan = {
    val node =
      withSubqueries(position, position.node.withNewChildren(position.children.map(render)))
    val ordered = if (needsBuildSidesFirst(position)) BuildSidesFirst(node) else node
    val probed = byProbeSide.get(position).fold(ordered) { probes =>
      probes.sortBy(_.passing).foldLeft(narrowed(position, ordered))(probe)
    }
    byBuildSide.get(position).fold(probed)(gather(position, _, probed))
  }

  private def withSubqueries(position: PlanPosition, node: LogicalPlan): LogicalPlan =
    if (position.subqueries.isEmpty) node
    else
      node.transformExpressions { case inner: SubqueryExpression =>
        position.subqueries
          .find(_.node eq inner.plan)
          .fold(inner)(own => inner.withNewPlan(render(own)))
      }

  /**
   * For each filtering join, the highest such join or union at or above it, so that all of their
   * build sides run side by side. A broadcast starts by itself as soon as it is prepared, so the
   * joins inside one need their own.
   */
  private lazy val needsBuildSidesFirst: Set[PlanPosition] =
    for (join <- filteringJoins if !isAdaptive) yield {
      val above = (join :: join.ancestors).takeWhile(!Exchanges.isBroadcast(_)).flatMap(_.parent)
      (join :: above).filter(step => filteringJoins(step) || step.node.isInstanceOf[Union]).last
    }

  /**
   * Spark reads only the columns of the projection right above a scan, and no rule runs after this
   * one.
   */
  private def narrowed(position: PlanPosition, node: LogicalPlan): LogicalPlan =
    position.parent.map(_.node) match {
      case Some(above: Project) if !node.outputSet.subsetOf(above.references) =>
        Project(node.output.filter(above.references.contains), node)
      case _ => node
    }

  private def isShuffled(position: PlanPosition): Boolean =
    Exchanges.isShuffled(position) || position.parent.exists(above =>
      above.node.isInstanceOf[Project] && isShuffled(above))

  private def gather(position: PlanPosition, all: Seq[Transfer], child: LogicalPlan): Gather = {
    val keys = all.map(_.edge).map { edge =>
      val own = AttributeMap(edge.build.node.output.zip(position.node.output))
      edge.buildKeys.map(_.transformUp { case column: Attribute => own(column) })
    }
    val shuffleKeys = position.parent.get.node match {
      case window: Window => window.partitionSpec
      case _ => position.exchange.filterNot(_.isBroadcast).toSeq.flatMap(_.keys)
    }
    val isShared = graph.sharing.twins(position).size > 1
    Gather(keys, all.map(filters.numberOf).map(coordinators), shuffleKeys, isShared, child)
  }

  private def probe(child: LogicalPlan, transfer: Transfer): LogicalPlan = Probe(
    transfer.edge.probeKeys,
    coordinators(filters.numberOf(transfer)),
    effort(transfer),
    transfer.kind.skipColumns(transfer.skips),
    isShuffled(transfer.edge.probe),
    waits(transfer),
    label(transfer),
    child,
    transfer.kind.indexedScan(transfer.skips)
  )

  private def waits(transfer: Transfer) = isAdaptive && !isInItsJoinsStage(transfer.edge)

  /** Spark starts a broadcast join's stage only once the broadcast is made. */
  private def isInItsJoinsStage(edge: Edge) = Exchanges.isBroadcast(edge.build) &&
    !edge.route.exists(step =>
      Exchanges.isBroadcast(step) || Exchanges.isShuffled(step) || byBuildSide.contains(step))

  private def effort(transfer: Transfer) = transfer.kind.effort(transfer, feeders(transfer))

  private def label(transfer: Transfer): Label = {
    val edge = transfer.edge
    val top = (edge.join :: edge.join.ancestors).filter(filteringJoins).last
    // Projections come and go with the columns that an action reads.
    def path(position: PlanPosition) = position.upTo(top).collect {
      case step if step.parent.exists(_.children.size > 1) => step.parent.get.children.indexOf(step)
    }
    val plain = Label(
      Names.owner(edge.build.node, edge.buildKeys.headOption),
      Names.keys(edge.buildKeys, edge.build.node),
      Names.tables(edge.probe.node),
      Names.keys(edge.probeKeys, edge.probe.node),
      transfer.skips.refusals,
      () => (Signature.of(top.node), path(edge.build), path(edge.probe))
    )
    transfer.kind.labelled(plain)
  }
}
