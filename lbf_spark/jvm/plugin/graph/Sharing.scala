package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions.{DynamicPruningSubquery, Expression}
import org.apache.spark.sql.catalyst.expressions.aggregate.AggregateExpression
import org.apache.spark.sql.catalyst.plans.QueryPlan
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.catalyst.trees.TreePattern.DYNAMIC_PRUNING_SUBQUERY
import org.apache.spark.sql.internal.SQLConf

/**
 * Spark runs equal parts of a query once. Our steps must keep them equal, or a UDF would run twice.
 */
final class Sharing(positions: Seq[PlanPosition]) {

  /** Spark drops the others later: they are meant for a broadcast that the join doesn't make. */
  private lazy val prunings: Seq[DynamicPruningSubquery] = {
    val planned = for {
      position <- positions
      expression <- position.node.expressions
      if expression.containsPattern(DYNAMIC_PRUNING_SUBQUERY)
      pruning <- expression.collect { case pruning: DynamicPruningSubquery => pruning }
    } yield pruning
    lazy val broadcasts = positions.filter(Exchanges.isBroadcast).map(_.node.canonicalized).toSet
    planned.filter(pruning =>
      !pruning.onlyInBroadcast || broadcasts(pruning.buildQuery.canonicalized))
  }

  private lazy val pruningBuildSides = prunings.map(_.buildQuery.canonicalized).toSet
  private lazy val byExchange =
    positions.flatMap(position => exchangeOf(position).map(_ -> position)).groupBy(_._1)
  private lazy val bySteps = positions.map(_.node).filter(isStep).groupBy(workOf)

  private def isStep(node: LogicalPlan) = node match {
    case _: Join | _: Aggregate | _: Window | _: WindowGroupLimit | _: Sort => true
    case _: RepartitionOperation => true
    case _ => false
  }

  /** An aggregate's shuffle comes before it makes its columns from the functions' results. */
  private def workOf(step: LogicalPlan): Any = step match {
    case groups: Aggregate =>
      val functions =
        groups.aggregateExpressions.flatMap(_.collect { case call: AggregateExpression => call })
      val computed = groups.groupingExpressions ++ functions.map(_.aggregateFunction)
      val input = groups.child
      (input.canonicalized, computed.map(QueryPlan.normalizeExpressions(_, input.output)).toSet)
    case _ => step.canonicalized
  }

  /** Equal for two positions if Spark will make one exchange for both. */
  private def exchangeOf(position: PlanPosition): Option[Any] = {
    val forWindow = position.parent.map(_.node).collect { case window: Window =>
      Exchange(window.partitionSpec, isBroadcast = false)
    }
    position.exchange.orElse(forWindow).map { exchange =>
      if (SQLConf.get.exchangeReuseEnabled && !position.isInALoop)
        (position.node.canonicalized, normalised(exchange.keys, position), exchange.isBroadcast)
      else position
    }
  }

  def normalised(keys: Seq[Expression], position: PlanPosition): Seq[Expression] =
    keys.map(QueryPlan.normalizeExpressions(_, position.node.output))

  /** The positions that share this one's exchange, itself among them, in the plan's order. */
  def twins(position: PlanPosition): Seq[PlanPosition] =
    exchangeOf(position).fold(Seq(position))(byExchange(_).map(_._2))

  /**
   * Every copy of a join gets the same filters, so only a part that also occurs outside them is at
   * risk.
   */
  def isUsedBeyond(position: PlanPosition, join: PlanPosition): Boolean =
    twins(position).size > copies(join)

  /**
   * Whether an exchange inside this step also serves a copy outside the join. Where a join's
   * exchanges are known, `isUsedBeyond` speaks for its inputs.
   */
  def isComputedBeyond(position: PlanPosition, join: PlanPosition): Boolean =
    position.exchanges.forall(_.isEmpty) && copies(position) > copies(join)

  private def copies(position: PlanPosition) =
    if (isStep(position.node) && SQLConf.get.exchangeReuseEnabled)
      bySteps(workOf(position.node)).size
    else 1

  /**
   * Dynamic partition pruning works only while its subquery equals the side that a join broadcasts.
   */
  def feedsPruning(position: PlanPosition): Boolean =
    pruningBuildSides.nonEmpty && (position :: position.ancestors).exists(above =>
      pruningBuildSides(above.node.canonicalized))

  def fires(pruning: DynamicPruningSubquery): Boolean = prunings.exists(_ eq pruning)
}
