package lbfspark.plugin.graph

import scala.collection.mutable
import scala.util.Try

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.aggregate.Final
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.aggregate.BaseAggregateExec
import org.apache.spark.sql.execution.columnar.InMemoryTableScanExec
import org.apache.spark.sql.execution.datasources.LogicalRelation
import org.apache.spark.sql.execution.exchange.{EnsureRequirements, Exchange => ExchangeExec}
import org.apache.spark.sql.execution.joins.BaseJoinExec
import org.apache.spark.sql.execution.window.{WindowExec, WindowGroupLimitExec}

import lbfspark.plugin.reasons.{BuildSideMayFail, LimitNeedsOnlyPart, Reason}

/**
 * A filter needs all of its build side. Spark computes all of a side that it shuffles or
 * broadcasts. But a side that is already partitioned by the key runs in the join's own stage, and a
 * partition of it runs only if the join gets that far. To filter by such a side we shuffle it, and
 * this class says when nobody can tell.
 */
private final class ExtraWork {
  private val plainPlans = mutable.Map[PlanPosition, Try[SparkPlan]]()

  def objection(build: PlanPosition): Option[Reason] =
    if (Exchanges.isBroadcast(build) || isUnpartitioned(build.node)) None
    else {
      val planned = asSparkPlansIt(build)
      if (planned.exists(isExchanged)) None
      else if (isUnderALimit(build)) Some(LimitNeedsOnlyPart(Names.tables(build.node)))
      else if (planned.exists(cannotFail)) None
      else Some(BuildSideMayFail(Names.tables(build.node)))
    }

  /** The common cases, which need no second planning. */
  private def isUnpartitioned(node: LogicalPlan): Boolean = node match {
    case _: Project | _: Filter | _: EventTimeWatermark => isUnpartitioned(node.children.head)
    case _: LogicalRelation => Scans.bucketColumns(node).isEmpty
    case _ => node.children.isEmpty && node.isStreaming
  }

  private def asSparkPlansIt(input: PlanPosition): Option[SparkPlan] = {
    val parent = input.parent.get
    val top = (parent +: input.ancestors.filter(_.node.isInstanceOf[Join])).last
    def planner = SparkSession.active.sessionState.planner
    for {
      plan <- plainPlans
        .getOrElseUpdate(top, Try(EnsureRequirements()(planner.plan(top.node).next())))
        .toOption
      step <- plan.find(_.getTagValue(SparkPlan.LOGICAL_PLAN_TAG).exists(_ eq parent.node))
    } yield step.children(parent.children.indexOf(input))
  }

  private def isExchanged(input: SparkPlan): Boolean = input match {
    case sort: SortExec if !sort.global => isExchanged(sort.child)
    case _ => input.isInstanceOf[ExchangeExec]
  }

  /** `take` and `show` put a limit on their query. An exchange below that limit needs every row. */
  private def isUnderALimit(build: PlanPosition): Boolean = build.ancestors
    .find(above =>
      isLimit(above.node) || Exchanges.isShuffled(above) || Exchanges.isBroadcast(above))
    .exists(above => isLimit(above.node))

  private def isLimit(node: LogicalPlan) = node match {
    case _: LocalLimit | _: GlobalLimit | _: Tail => true
    case _ => false
  }

  /** Down to the exchanges, below which Spark computes everything anyway. */
  private def cannotFail(step: SparkPlan): Boolean = step match {
    case _: ExchangeExec | _: RangeExec | _: LocalTableScanExec => true
    case rows: RDDScanExec => rows.rdd.isCheckpointed
    case cached: InMemoryTableScanExec => cached.relation.cacheBuilder.isCachedColumnBuffersLoaded
    // The functions' arguments were computed in the step before.
    case groups: BaseAggregateExec if groups.aggregateExpressions.forall(_.mode == Final) =>
      groups.aggregateExpressions.forall(each => Infallible.merges(each.aggregateFunction)) &&
      groups.resultExpressions.forall(Infallible.expression) && cannotFail(groups.child)
    case _: BaseAggregateExec | _: ProjectExec | _: FilterExec | _: SortExec | _: BaseJoinExec |
        _: WindowExec | _: WindowGroupLimitExec | _: BaseLimitExec | _: TakeOrderedAndProjectExec =>
      step.expressions.forall(Infallible.expression) && step.children.forall(cannotFail)
    case _ => false
  }
}
