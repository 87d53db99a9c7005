package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.aggregate._
import org.apache.spark.sql.catalyst.plans.LeftExistence
import org.apache.spark.sql.catalyst.plans.logical._

/**
 * Which steps give no more than they get, so that the size of a shuffle below them bounds theirs.
 */
object Sizes {

  /** Whether it adds no row to its first input, and each column that it adds has a fixed width. */
  def cannotGrow(step: LogicalPlan): Boolean = step match {
    case _: Filter | _: Sort | _: WindowGroupLimit | _: LocalLimit | _: GlobalLimit => true
    case Join(_, _, LeftExistence(_), _, _) => true
    case project: Project => project.projectList.forall(cannotGrow(_))
    case groups: Aggregate => groups.aggregateExpressions.forall(cannotGrow(_))
    // A window's function can give one long value to every row.
    case window: Window => window.windowExpressions.forall(hasFixedWidth)
    case _ => false
  }

  /**
   * Whether this side may be far larger than a shuffle inside it. Adaptive execution takes that
   * shuffle's size for the side's, as if `explode` or `repeat` added nothing.
   */
  def mayOutgrowAShuffle(side: PlanPosition): Boolean =
    // Spark's estimate of a join is the product of its sides, which no join exceeds.
    if (cannotGrow(side.node) || side.node.isInstanceOf[Join] || side.node.isInstanceOf[Union])
      side.children.exists(mayOutgrowAShuffle)
    else side.topDown.tail.exists(Exchanges.isShuffled)

  private def cannotGrow(column: Expression): Boolean = hasFixedWidth(column) || (column match {
    case _: Attribute => true
    case _: Alias | _: Min | _: Max | _: First | _: Last | _: Collect[_] =>
      column.children.forall(cannotGrow(_))
    case call: AggregateExpression => cannotGrow(call.aggregateFunction)
    case _ => false
  })

  private def hasFixedWidth(column: Expression) = UnsafeRow.isMutable(column.dataType)
}
