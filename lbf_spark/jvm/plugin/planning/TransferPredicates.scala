package lbfspark.plugin.planning

import scala.util.control.NonFatal

import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan, Subquery}
import org.apache.spark.sql.catalyst.rules.Rule
import org.apache.spark.sql.catalyst.trees.TreePattern.{FILTER, JOIN}

import lbfspark.plugin.execution.Step
import lbfspark.plugin.graph.{Hints, JoinGraph, Safety}
import lbfspark.plugin.reasons._
import lbfspark.plugin.report.{IndexReport, Report}
import lbfspark.plugin.stored.IndexFolder

/**
 * Passes filters along a query's joins: `JoinGraph` finds the safe ones, `Schedule` chooses, and
 * `Placement` writes them in. It runs after all of Spark's own rules. A probe drops only rows that
 * a join would drop, and if anything here fails, the plan stays as it was.
 */
object TransferPredicates extends Rule[LogicalPlan] {
  override def apply(plan: LogicalPlan): LogicalPlan =
    // A subquery is optimised on its own first. It is filtered later, as part of its query.
    if (plan.isInstanceOf[Subquery] || !plan.containsAnyPattern(JOIN, FILTER)) plan
    else
      try if (isDone(plan)) plan else transfer(plan, new Settings(conf))
      catch {
        case error @ (NonFatal(_) | _: LinkageError | _: StackOverflowError) =>
          logWarning(s"lbf-spark left this query unfiltered: $error")
          leftAlone(plan, PlanningFailed(error.toString))
      }

  private def isDone(plan: LogicalPlan) = plan.collectWithSubqueries {
    case node if node.isInstanceOf[Step] || Hints.wereTakenFrom(node) => node
  }.nonEmpty

  private def transfer(plan: LogicalPlan, settings: Settings): LogicalPlan = {
    val hints = Hints.takeFrom(plan)
    val hasWork = plan.containsPattern(JOIN) || settings.filters.nonEmpty
    if (!hasWork || !settings.enabled && !hints.asksForAJoin) hints.plan
    else if (!Safety.allowsQuery(plan)) leftAlone(hints.plan, NotAQuery())
    else if (hints.isOff) leftAlone(hints.plan, HintedOff())
    else if (settings.nativeEngine.nonEmpty && !settings.force)
      leftAlone(hints.plan, RunsNatively(settings.nativeEngine.get))
    else {
      val warnings = if (hints.found.isEmpty) Nil else Hints.warnings(plan)
      (warnings ++ settings.newMisspellings).foreach(logWarning(_))
      val indexes =
        settings.folder.map(at => new IndexMatching(new IndexFolder(at, settings.secret)))
      val joined =
        if (plan.containsPattern(JOIN)) filterJoins(hints, settings, indexes) else hints.plan
      indexes.fold(joined) { matching =>
        val result =
          if (settings.enabled)
            new LiteralLookups(matching, settings, hasJoins = plan.containsPattern(JOIN))
              .addTo(joined)
          else joined
        result.setTagValue(IndexReport.refusals, matching.refusals)
        result
      }
    }
  }

  private def filterJoins(hints: Hints, settings: Settings, indexes: Option[IndexMatching]) = {
    val graph = new JoinGraph(hints.plan)
    val schedule = new Schedule(graph, settings, hints, indexes)
    for ((join, decision) <- schedule.decisions) join.node.setTagValue(Report.decision, decision)
    if (schedule.transfers.isEmpty) hints.plan
    else new Placement(graph, schedule.transfers).result
  }

  private def leftAlone(plan: LogicalPlan, why: Reason): LogicalPlan = {
    plan.collectWithSubqueries { case join: Join => join.setTagValue(Report.decision, Some(why)) }
    plan
  }
}
