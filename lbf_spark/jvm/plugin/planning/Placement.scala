package lbfspark.plugin.planning

import org.apache.spark.sql.catalyst.expressions.{
  Attribute, AttributeMap, Expression, SubqueryExpression
}
import org.apache.spark.sql.catalyst.plans.logical.{LogicalPlan, Project, Window}
import org.apache.spark.sql.internal.SQLConf

import lbfspark.plugin.execution._
import lbfspark.plugin.filters.{Building, KeyServer, Supply}
import lbfspark.plugin.graph._
import lbfspark.plugin.report.{Label, Signature}
import lbfspark.plugin.skipping.Skipping

/**
 * Writes the chosen filters into the plan: a `Probe` on each target, and on its source a `Gather`,
 * or for a stored filter a `Check`. Parts of the plan that were equal stay equal, so Spark still
 * runs them once.
 */
final class Placement(graph: JoinGraph, transfers: Seq[Transfer], settings: Settings) {
  private val (stored, gathered) = transfers.partition(_.stored.found.nonEmpty)
  private val byTarget = transfers.groupBy(_.edge.target)
  private val byStoredSource = stored.groupBy(_.stored.found.get.scan)
  private val feeders = transfers.flatMap(_.feeders).toSet
  private val filteringJoins = transfers.map(_.edge.join).toSet
  private val gatheringJoins = gathered.map(_.edge.join).toSet

  /** Edges share a gathering if they take the same keys from the same exchange. */
  private def shape(edge: Edge) =
    (graph.sharing.twins(edge.source).head, graph.sharing.normalised(edge.sourceKeys, edge.source))

  private val gatherings =
    gathered.groupBy(transfer => shape(transfer.edge)).map { case (shape, all) =>
      val kinds = all.head.edge.sourceKeys.map(_.dataType).toArray
      val skipping = all.flatMap(_.skips).map(_.position).toSet
      val building =
        Building(kinds, KeyServer.issue(), settings.rate, settings.filterBytes, skipping)
      val targetRows = all.map(transfer => Estimates.rows(transfer.edge.target.node)).sum
      val mostKeys =
        if (all.exists(_.isForced)) Long.MaxValue else (Placement.EstimateSlack * targetRows).toLong
      val patience =
        Some(all).filter(_.forall(mayComeLate)).map(each => Costs.patience(each.map(_.edge.target)))
      shape -> new Gathering(building, settings.keysOnDriver, mostKeys, patience)
    }

  private def mayComeLate(transfer: Transfer) =
    SQLConf.get.adaptiveExecutionEnabled && !Exchanges.isBroadcast(transfer.edge.source) &&
      effort(transfer) == Effort.WhileItPays &&
      transfer.skips.forall(each => Skipping.isLeftToTasks(transfer.edge.target.node, each.column))

  // For each place that shares a source's exchange, one edge of each gathering
  private val bySource: Map[Place, Seq[Edge]] = {
    val edges =
      gathered.map(_.edge).groupBy(shape).values.map(_.head).toSeq.sortBy(_.sourceKeys.toString)
    edges.flatMap(edge => graph.sharing.twins(edge.source).map(_ -> edge)).groupBy(_._1).map {
      case (place, all) => place -> all.map(_._2)
    }
  }

  def result: LogicalPlan = render(graph.root)

  private def render(place: Place): LogicalPlan = {
    val node = withSubqueries(place, place.node.withNewChildren(place.children.map(render)))
    val ordered = if (needsSourcesFirst(place)) SourcesFirst(node) else node
    val (probes, checks) = (byTarget.getOrElse(place, Nil), byStoredSource.getOrElse(place, Nil))
    val narrow = if (probes.isEmpty && checks.isEmpty) ordered else narrowed(place, ordered)
    val probed =
      probes.sortBy(_.passing).foldLeft(narrow)((child, transfer) => probe(transfer, child))
    val checked = checks.map(_.stored.found.get).distinct.foldLeft(probed) { (child, found) =>
      Check(found.scanKeys, found.supply, isShuffled(place), child)
    }
    bySource.get(place).fold(checked)(gather(place, _, checked))
  }

  private def withSubqueries(place: Place, node: LogicalPlan): LogicalPlan =
    if (place.subqueries.isEmpty) node
    else
      node.transformExpressions { case inner: SubqueryExpression =>
        place.subqueries
          .find(_.node eq inner.plan)
          .fold(inner)(own => inner.withNewPlan(render(own)))
      }

  /**
   * A broadcast starts by itself as soon as it is prepared, so the joins inside one need their own.
   */
  private def needsSourcesFirst(join: Place) =
    !SQLConf.get.adaptiveExecutionEnabled && gatheringJoins(join) &&
      !(join :: join.ancestors)
        .takeWhile(!Exchanges.isBroadcast(_))
        .flatMap(_.parent)
        .exists(gatheringJoins)

  /**
   * Spark reads only the columns of the projection right above a scan, and no rule runs after this
   * one.
   */
  private def narrowed(place: Place, node: LogicalPlan): LogicalPlan =
    place.parent.map(_.node) match {
      case Some(above: Project) if !node.outputSet.subsetOf(above.references) =>
        Project(node.output.filter(above.references.contains), node)
      case _ => node
    }

  private def isShuffled(place: Place): Boolean =
    Exchanges.isShuffled(place) || place.parent.exists(above =>
      above.node.isInstanceOf[Project] && isShuffled(above))

  private def gather(place: Place, edges: Seq[Edge], child: LogicalPlan): Gather = {
    val keys = edges.map { edge =>
      val own = AttributeMap(edge.source.node.output.zip(place.node.output))
      edge.sourceKeys.map(_.transformUp { case column: Attribute => own(column) })
    }
    val shuffleKeys = place.parent.get.node match {
      case window: Window => window.partitionSpec
      case _ => place.exchange.filterNot(_.isBroadcast).toSeq.flatMap(_.keys)
    }
    Gather(keys, edges.map(edge => gatherings(shape(edge))), shuffleKeys, child)
  }

  private def probe(transfer: Transfer, child: LogicalPlan): Probe = {
    val edge = transfer.edge
    val supply = transfer.stored.found.fold[Supply](gatherings(shape(edge)))(_.supply)
    val waits = SQLConf.get.adaptiveExecutionEnabled && !isInItsJoinsStage(edge)
    Probe(
      transfer.targetKeys,
      supply,
      effort(transfer),
      transfer.skips,
      isShuffled(edge.target),
      waits,
      label(transfer),
      child)
  }

  /** Spark starts a broadcast join's stage only once the broadcast is made. */
  private def isInItsJoinsStage(edge: Edge) = Exchanges.isBroadcast(edge.source) &&
    !edge.route.exists(step =>
      Exchanges.isBroadcast(step) || Exchanges.isShuffled(step) || bySource.contains(step))

  /**
   * Testing only some rows is safe where part of a key's rows can do no harm, and a retry picks the
   * same ones.
   */
  private def effort(transfer: Transfer): Effort = {
    val edge = transfer.edge
    if (transfer.isForced) Effort.EveryRow
    else if (transfer.onlySkips && !feeders(transfer)) Effort.NoRow
    else if (edge.toleratesPartialKeys && Scans.hasFixedOrder(edge.target.node)) Effort.WhileItPays
    else Effort.EveryRow
  }

  private def label(transfer: Transfer): Label = {
    val edge = transfer.edge
    val top = (edge.join :: edge.join.ancestors).filter(filteringJoins).last
    // Projections come and go with the columns that an action reads.
    def path(place: Place) = place.upTo(top).collect {
      case step if step.parent.exists(_.children.size > 1) => step.parent.get.children.indexOf(step)
    }
    val signature = () => (Signature.of(top.node), path(edge.source), path(edge.target))
    val source = transfer.stored.found match {
      case Some(found) => Names.tables(found.scan.node)
      case None => Names.owner(edge.source.node, edge.sourceKeys.headOption)
    }
    Label(
      source,
      Names.keys(edge.sourceKeys),
      Names.tables(edge.target.node),
      Names.keys(edge.targetKeys),
      transfer.stored.note,
      signature)
  }
}

object Placement {
  private val EstimateSlack = 4 // How many times too low a target's estimate may be
}
