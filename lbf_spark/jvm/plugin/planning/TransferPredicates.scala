package lbfspark.plugin.planning

import scala.util.control.NonFatal

import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan, Subquery}
import org.apache.spark.sql.catalyst.rules.Rule
import org.apache.spark.sql.catalyst.trees.TreePattern.JOIN

import lbfspark.plugin.execution.Step
import lbfspark.plugin.graph.{Edge, JoinGraph, Refusal, Requested, Safety}
import lbfspark.plugin.report.Report
import lbfspark.plugin.stored.{Folder, Lookup}

/**
 * Passes filters along a query's joins: `JoinGraph` finds the safe ones, `Schedule` chooses, and
 * `Placement` writes them in. It runs after all of Spark's own rules. A probe drops only rows that
 * a join would drop, and if anything here fails, the plan stays as it was.
 */
object TransferPredicates extends Rule[LogicalPlan] {
  private val NotAQuery = Refusal(
    "Only queries and their writes are filtered, not streams or other commands.",
    isUnsafe = true)

  override def apply(plan: LogicalPlan): LogicalPlan =
    // A subquery is optimised on its own first. It is filtered later, as part of its query.
    if (plan.isInstanceOf[Subquery] || !plan.containsPattern(JOIN)) plan
    else
      try {
        val settings = new Settings(conf)
        val nodes = plan.collectWithSubqueries { case node => node }
        val isRequested = nodes.exists(Requested.isIn)
        if (!(isRequested || settings.enabled) || nodes.exists(_.isInstanceOf[Step])) plan
        else if (!Safety.allowsQuery(plan)) leftAlone(plan, NotAQuery)
        else transfer(if (isRequested) Requested.unmarked(plan) else plan, settings)
      } catch {
        case error @ (NonFatal(_) | _: LinkageError | _: StackOverflowError) =>
          logWarning(s"lbf-spark left this query unfiltered: $error")
          leftAlone(plan, Refusal(s"The plugin failed: $error", isUnsafe = true))
      }

  private def transfer(plan: LogicalPlan, settings: Settings): LogicalPlan = {
    settings.newMisspellings.foreach(logWarning(_))
    val graph = new JoinGraph(plan)
    val folder = settings.filters.map(new Folder(_, settings.secret))
    val schedule = new Schedule(
      graph,
      settings,
      (edge: Edge) => folder.fold(Lookup())(_.lookUp(edge, graph.sharing)))
    for ((join, verdict) <- schedule.verdicts) join.node.setTagValue(Report.verdict, verdict)
    if (schedule.transfers.isEmpty) plan
    else new Placement(graph, schedule.transfers, settings).result
  }

  private def leftAlone(plan: LogicalPlan, why: Refusal): LogicalPlan = {
    plan.collectWithSubqueries { case join: Join => join.setTagValue(Report.verdict, Some(why)) }
    plan
  }
}
