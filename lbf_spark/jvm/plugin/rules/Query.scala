package lbfspark.plugin.rules

import scala.collection.mutable

import org.apache.spark.sql.catalyst.expressions.{DynamicPruningSubquery, ScalarSubquery}
import org.apache.spark.sql.catalyst.plans.QueryPlan
import org.apache.spark.sql.catalyst.plans.logical.{Aggregate, Join, LogicalPlan, Window}

import lbfspark.plugin.Settings
import lbfspark.plugin.execution.Build
import lbfspark.plugin.stored.{Folder, Lookup}

/** What a query's parts have in common. Spark runs equal parts once, and a probe must not split them. */
final class Query(plan: LogicalPlan, val settings: Settings) {
  private def walk(root: LogicalPlan): Seq[LogicalPlan] = root.flatMap { node =>
    node +: node.expressions.filterNot(_.exists(JoinGraph.isRuntimeFilter))
      .flatMap(_.collect { case inner: ScalarSubquery => walk(inner.plan) }.flatten)
  }

  private val nodes = walk(plan)
  private val pruningSources =
    nodes.flatMap(_.expressions)
      .flatMap(_.collect { case pruning: DynamicPruningSubquery => pruning.buildQuery.canonicalized }).toSet

  private def counts[A](items: Seq[A]): Map[A, Int] =
    items.groupBy(identity).map { case (item, all) => item -> all.size }

  private def exchange(join: Join, side: Int) = {
    val input = join.children(side)
    (input.canonicalized, Safety.equalities(join).map(pair => QueryPlan.normalizeExpressions(pair(side), input.output)))
  }

  private lazy val inputs = counts(nodes.collect { case join: Join => Seq(0, 1).map(exchange(join, _)) }.flatten)
  private lazy val steps =
    counts(nodes.collect { case step @ (_: Join | _: Aggregate | _: Window) => step.canonicalized })

  private val folder = settings.filters.map(new Folder(_, settings.secret))
  private val lookups = mutable.Map[Edge, Lookup]()

  def stored(edge: Edge): Lookup = lookups.getOrElseUpdate(edge, folder.fold(Lookup())(_.lookUp(edge)))

  /** Equal sources share one build. */
  val builds: mutable.Map[LogicalPlan, Build] = mutable.Map()

  /** Dynamic partition pruning works only while its source equals the side that a join broadcasts. */
  def feedsPruning(node: LogicalPlan): Boolean = pruningSources.nonEmpty && pruningSources(node.canonicalized)

  /** Every copy of a join gets the same filters, so only a part that also occurs outside them is at risk. */
  def isReusedBeyond(node: LogicalPlan, filtering: LogicalPlan): Boolean = copies(node) > copies(filtering)

  def isInputReusedBeyond(join: Join, side: Int, filtering: LogicalPlan): Boolean =
    inputs.getOrElse(exchange(join, side), 1) > copies(filtering)

  private def copies(node: LogicalPlan) = steps.getOrElse(node.canonicalized, 1)
}
