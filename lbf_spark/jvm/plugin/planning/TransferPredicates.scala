package lbfspark.plugin.planning

import scala.util.control.NonFatal

import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan, Subquery}
import org.apache.spark.sql.catalyst.rules.Rule
import org.apache.spark.sql.catalyst.trees.TreePattern.JOIN

import lbfspark.plugin.execution.Step
import lbfspark.plugin.graph.{Edge, Hints, JoinGraph, Refusal, Requested, Safety}
import lbfspark.plugin.report.Report
import lbfspark.plugin.stored.{Folder, Lookup}

/**
 * Passes filters along a query's joins: `JoinGraph` finds the safe ones, `Schedule` chooses, and
 * `Placement` writes them in. It runs after all of Spark's own rules. A probe drops only rows that
 * a join would drop, and if anything here fails, the plan stays as it was.
 */
object TransferPredicates extends Rule[LogicalPlan] {
  private val NotAQuery =
    Refusal("Only queries, and the commands that write their rows, are filtered.", isUnsafe = true)
  private val HintedOff = Refusal("The query has the hint NO_LBF.")
  private val RunsNatively = Refusal(
    "Comet runs this query natively, and a filter would break its stages. spark.lbf.force=true filters it anyway.")

  override def apply(plan: LogicalPlan): LogicalPlan =
    // A subquery is optimised on its own first. It is filtered later, as part of its query.
    if (plan.isInstanceOf[Subquery] || !plan.containsPattern(JOIN)) plan
    else
      try {
        val settings = new Settings(conf)
        val nodes = plan.collectWithSubqueries { case node => node }
        val isRequested = nodes.exists(Requested.isIn)
        def hints = {
          val clean = if (isRequested) Requested.unmarked(plan) else plan
          if (nodes.exists(Hints.isIn)) Hints.takenFrom(clean) else Hints(clean, isOff = false, Nil)
        }
        if (!(isRequested || settings.enabled) || nodes.exists(isDone)) plan
        else if (!Safety.allowsQuery(plan)) leftAlone(plan, NotAQuery)
        else {
          if (nodes.exists(Hints.isIn)) Hints.warnings(plan).foreach(logWarning(_))
          transfer(hints, settings)
        }
      } catch {
        case error @ (NonFatal(_) | _: LinkageError | _: StackOverflowError) =>
          logWarning(s"lbf-spark left this query unfiltered: $error")
          leftAlone(plan, Refusal(s"The plugin failed: $error", isUnsafe = true))
      }

  private def isDone(node: LogicalPlan) = node.isInstanceOf[Step] || Hints.wereTakenFrom(node)

  private def transfer(hints: Hints, settings: Settings): LogicalPlan =
    if (hints.isOff) leftAlone(hints.plan, HintedOff)
    else if (settings.isBesideComet && !settings.force) leftAlone(hints.plan, RunsNatively)
    else filtered(hints, settings)

  private def filtered(hints: Hints, settings: Settings): LogicalPlan = {
    settings.newMisspellings.foreach(logWarning(_))
    val plan = hints.plan
    val graph = new JoinGraph(plan)
    val folder = settings.filters.map(new Folder(_, settings.secret))
    val schedule = new Schedule(
      graph,
      settings,
      hints,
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
