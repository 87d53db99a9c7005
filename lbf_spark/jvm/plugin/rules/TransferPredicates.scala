package lbfspark.plugin.rules

import scala.util.control.NonFatal

import org.apache.spark.sql.catalyst.expressions.{And, PredicateHelper, ScalarSubquery}
import org.apache.spark.sql.catalyst.plans.logical.{Filter, Join, LogicalPlan, Subquery}
import org.apache.spark.sql.catalyst.rules.Rule
import org.apache.spark.sql.catalyst.trees.TreePattern.JOIN

import lbfspark.plugin.{Report, Settings}
import lbfspark.plugin.execution.Probe
import lbfspark.plugin.expressions.Requested

/** Passes filters along a query's joins. It runs after all of Spark's own rules, to a fixed point. */
object TransferPredicates extends Rule[LogicalPlan] with PredicateHelper {
  override def apply(plan: LogicalPlan): LogicalPlan =
    // A subquery is optimised on its own first. It is filtered later, as part of its query.
    if (plan.isInstanceOf[Subquery] || !plan.containsPattern(JOIN)) plan
    else try {
      val settings = new Settings(conf)
      val isRequested = holds(plan)(_.expressions.exists(_.exists(_.isInstanceOf[Requested])))
      if (!(isRequested || settings.enabled) || holds(plan)(_.isInstanceOf[Probe])) plan
      else transfer(unmarked(plan), settings)
    } catch {
      case error @ (NonFatal(_) | _: LinkageError | _: StackOverflowError) =>
        logWarning(s"lbf-spark left this query unfiltered: $error")
        plan
    }

  private def transfer(plan: LogicalPlan, settings: Settings): LogicalPlan = {
    if (!Safety.allowsQuery(plan)) return plan
    val listed = ListedOnce.everywhere(plan)
    val query = new Query(listed, settings)
    def filtered(part: LogicalPlan): LogicalPlan = {
      val withSubqueries = part.transformUp { case node if !query.feedsPruning(node) =>
        node.transformExpressions {
          case inner: ScalarSubquery if !inner.isCorrelated && !isSparksFilter(node) =>
            inner.withNewPlan(filtered(inner.plan))
        }
      }
      new Placement(new JoinGraph(withSubqueries, query), query).result
    }
    val result = filtered(listed)
    if (holds(result)(_.isInstanceOf[Probe])) return result
    for ((before, after) <- joins(plan).zip(joins(result)); verdict <- after.getTagValue(Report.verdict)) {
      before.setTagValue(Report.verdict, verdict)
    }
    plan
  }

  /** Moves each request from its join's condition to a tag. Spark may have inferred copies of it. */
  private def unmarked(plan: LogicalPlan): LogicalPlan = plan.transformUpWithSubqueries {
    case join: Join if join.condition.exists(_.exists(_.isInstanceOf[Requested])) =>
      val (requests, rest) = splitConjunctivePredicates(join.condition.get).partition(_.isInstanceOf[Requested])
      val clean = join.copy(condition = rest.reduceOption(And))
      requests.collectFirst { case request: Requested => clean.setTagValue(JoinGraph.request, request) }
      clean
    case filter: Filter if filter.condition.exists(_.isInstanceOf[Requested]) =>
      val rest = splitConjunctivePredicates(filter.condition).filterNot(_.isInstanceOf[Requested])
      rest.reduceOption(And).fold(filter.child)(Filter(_, filter.child))
  }

  private def isSparksFilter(node: LogicalPlan) = node.expressions.exists(_.exists(JoinGraph.isRuntimeFilter))

  private def holds(plan: LogicalPlan)(test: LogicalPlan => Boolean) =
    plan.collectWithSubqueries { case node if test(node) => node }.nonEmpty

  private def joins(plan: LogicalPlan) = plan.collectWithSubqueries { case join: Join => join }
}
