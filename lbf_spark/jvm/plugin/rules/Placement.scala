package lbfspark.plugin.rules

import scala.collection.mutable

import org.apache.spark.sql.catalyst.expressions.{Alias, AttributeSet, ScalarSubquery}
import org.apache.spark.sql.catalyst.planning.ExtractEquiJoinKeys
import org.apache.spark.sql.catalyst.plans.logical.{Filter, Join, LogicalPlan, Project}

import lbfspark.plugin.{Report, Verdict}
import lbfspark.plugin.execution._

/** Writes the chosen filters into the plan. No rule runs later, so it prunes columns itself. */
final class Placement(graph: JoinGraph, query: Query) {
  private val schedule = new Schedule(graph.joins.flatMap(_._2.getOrElse(Nil)), query)
  private val sources = mutable.Map[Transfer, BuildFilter]()

  private val placed: Seq[Transfer] = {
    // Twins in two copies of one subplan stay or go together, or the copies would differ.
    def shape(t: Transfer) =
      (t.edge.join.node.canonicalized, t.edge.source.node.canonicalized, t.edge.target.node.canonicalized)
    val needed = schedule.transfers.filter(_.pays).flatMap(_.needs).map(shape).toSet
    schedule.transfers.filter(t => needed(shape(t)))
  }

  def result: LogicalPlan = {
    for ((join, edges) <- graph.joins) join.node.setTagValue(Report.verdict, verdict(join, edges))
    render(graph.root, placed, isCopy = false)
  }

  private def render(place: Place, transfers: Seq[Transfer], isCopy: Boolean): LogicalPlan = {
    val node = place.node.withNewChildren(place.children.map(render(_, transfers, isCopy)))
    val here = transfers.filter(_.edge.target eq place)
    val narrow = place.parent.map(_.node) match {
      case Some(above: Project) if here.nonEmpty => keeping(above.references, node)
      case _ => node
    }
    here.foldLeft(narrow)((child, transfer) => probe(transfer, child, isCopy))
  }

  private def keeping(columns: AttributeSet, plan: LogicalPlan) =
    if (plan.outputSet.subsetOf(columns)) plan else Project(plan.output.filter(columns.contains), plan)

  private def probe(transfer: Transfer, child: LogicalPlan, isCopy: Boolean): Probe = {
    val edge = transfer.edge
    val mayRest = !transfer.isForced && edge.route.tail.forall(step => Safety.toleratesPartialKeys(step.node))
    val signature =
      (edge.target +: transfer.needs.map(_.edge.source)).map(place => Names.signature(place.node)).hashCode
    val stored = query.stored(edge)
    val label = Label(
      Names.tables(edge.source.node), Names.keys(edge.sourceKeys),
      Names.tables(edge.target.node), Names.keys(edge.targetKeys), stored.note, signature)
    stored.found.map { case (filter, keys) => Probe(keys, filter, None, mayRest, isCopy, label, child) }.getOrElse {
      val source = sources.getOrElse(transfer, buildFor(transfer))
      sources(transfer) = source
      Probe(edge.targetKeys, source.build, Some(ScalarSubquery(source)), mayRest, isCopy, label, child)
    }
  }

  private def buildFor(transfer: Transfer): BuildFilter = {
    val edge = transfer.edge
    val columns = edge.sourceKeys.zipWithIndex.map { case (key, at) => Alias(key, s"key$at")() }
    val shared = transfer.shuffled.flatMap(sharedShuffle(transfer, _))
    val isScan = shared.isEmpty && JoinGraph.isScan(edge.source.node)
    val rows =
      if (isScan) rescanned(transfer) else shared.getOrElse(render(edge.source, transfer.inner, isCopy = false))
    val keys = Project(columns, rows)
    // Only a scan's own count shows what share passes, and a partition's rows all do.
    val partitions = edge.source.node.collectLeaves().flatMap(Costs.files).flatMap(_.partitionSchema.fieldNames).toSet
    val dropsRows = transfer.inner.nonEmpty || edge.source.node.exists {
      case filter: Filter => Costs.kept(filter) < 1 && !filter.references.exists(column => partitions(column.name))
      case _ => false
    }
    val mayGiveUp = dropsRows && !transfer.isForced
    val patience = if (mayGiveUp && isScan) (Costs.rows(edge.source.node) * 0.35).toLong else Long.MaxValue
    val mostRows = if (mayGiveUp && shared.nonEmpty) Costs.rows(edge.source.node).toLong else Long.MaxValue
    val settings = query.settings
    def build = new Build(settings.rate, settings.memoryLimit, patience, mostRows)
    BuildFilter(query.builds.getOrElseUpdate(keys.canonicalized, build), keys)
  }

  /** None if a later filter changes that input, since it would then wait for this one. */
  private def sharedShuffle(transfer: Transfer, input: Place): Option[LogicalPlan] = {
    val join = input.parent.get
    val (earlier, later) = placed.span(_ ne transfer)
    if (later.exists(_.edge.target.isWithin(input))) None
    else ExtractEquiJoinKeys.unapply(join.node.asInstanceOf[Join]).map { parts =>
      JoinShuffle(if (join.children.head eq input) parts._2 else parts._3, render(input, earlier, isCopy = false))
    }
  }

  /** A scan that reads only what the key and its probes need. */
  private def rescanned(transfer: Transfer): LogicalPlan = {
    val source = transfer.edge.source
    val needed = AttributeSet(transfer.edge.sourceKeys ++ transfer.inner.flatMap(_.edge.targetKeys))
    val isText = source.node.collectLeaves().flatMap(Costs.files).exists(!Safety.isColumnar(_))
    val readByQuery = source.parent.map(_.node).collect { case above: Project => above.references }
    val read = if (isText) readByQuery.getOrElse(source.node.outputSet) else needed
    val scan = keeping(read, JoinGraph.withoutRuntimeFilters(source.node))
    transfer.inner.foldLeft(scan)((child, t) => probe(t, child, isCopy = true))
  }

  private def verdict(place: Place, edges: Either[Refusal, Seq[Edge]]): Verdict = {
    val join = place.node.asInstanceOf[Join]
    val pairs = Safety.equalities(join)
    val refusal = edges.swap.getOrElse(Refusal(
      if (placed.exists(_.edge.join eq place)) ""
      else if (edges.exists(_.exists(_.route.exists(Costs.isShuffled))))
        "A filter is not likely to save more than it costs."
      else if (Costs.isBroadcast(join)) "Spark broadcasts this join, so nothing is shuffled."
      else "The side that could be filtered is not shuffled.",
      isUnsafe = false))
    val Seq(left, right) = Seq(0, 1).map(side => Names.owner(join.children(side), pairs.headOption.map(_(side))))
    val on = pairs.map(_.map(key => Names.keys(Seq(key))).mkString(" = ")).mkString(", ")
    Verdict(left, right, on, refusal.reason, refusal.isUnsafe)
  }
}
