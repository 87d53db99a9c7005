package lbfspark.plugin.execution

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.SparkPlan

/** The session's planner. */
private object Planner {

  /** All of a plan, our steps too. */
  def whole(plan: LogicalPlan): SparkPlan = planner.plan(plan).next()

  /** What Spark would make of this one node without us. Its children are left to be planned. */
  def sparksChoice(node: LogicalPlan): SparkPlan =
    planner.strategies.iterator.filter(_ ne LbfStrategy).flatMap(_(node)).next()

  private def planner = SparkSession.active.sessionState.planner
}
