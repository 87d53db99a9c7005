package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreePattern.{IN_SUBQUERY, SCALAR_SUBQUERY}

/**
 * A node at one position in a plan. A subquery's root has no parent. `isInALoop` says that it is
 * part of a recursive query, which runs one plan again and again, over other rows.
 */
final class PlanPosition(
    val node: LogicalPlan,
    val parent: Option[PlanPosition],
    val isInALoop: Boolean = false) {
  private val repeatsItsParts = isInALoop || node.nodeName == "UnionLoop"

  val children: Seq[PlanPosition] =
    node.children.map(new PlanPosition(_, Some(this), repeatsItsParts)).toList

  val subqueries: Seq[PlanPosition] =
    PlanPosition.subqueriesOf(node).map(new PlanPosition(_, None, repeatsItsParts)).toList

  lazy val ancestors: List[PlanPosition] = parent.toList.flatMap(above => above :: above.ancestors)

  /** For a join, how Spark will bring it each input. */
  lazy val exchanges: Seq[Option[Exchange]] = node match {
    case join: Join => Exchanges.of(join)
    case _ => children.map(_ => None)
  }

  /** How this position's rows reach its parent, if that is a join. */
  def exchange: Option[Exchange] =
    parent
      .filter(_.node.isInstanceOf[Join])
      .flatMap(join => join.exchanges(join.children.indexOf(this)))

  def upTo(above: PlanPosition): List[PlanPosition] = this :: ancestors.takeWhile(_ ne above)
  def isWithin(other: PlanPosition): Boolean = (this eq other) || ancestors.contains(other)

  /** This position and all below it, subqueries included, parents first. */
  def topDown: Seq[PlanPosition] = this +: (children ++ subqueries).flatMap(_.topDown)
}

object PlanPosition {

  /**
   * The query's own, and the one with which a copy-on-write command finds the files to rewrite; not
   * those that make Spark's runtime filters.
   */
  def subqueriesOf(node: LogicalPlan): Seq[LogicalPlan] = {
    def within(e: Expression): Seq[LogicalPlan] = e match {
      case _ if !e.containsAnyPattern(SCALAR_SUBQUERY, IN_SUBQUERY) => Nil
      case DynamicPruningExpression(InSubquery(_, files)) => Seq(files.plan)
      case _ if Scans.isRuntimeFilter(e) => Nil
      case inner: ScalarSubquery => Seq(inner.plan).filterNot(_ => inner.isCorrelated)
      case _ => e.children.flatMap(within)
    }
    if (Safety.changesRows(node)) Nil else node.expressions.flatMap(within)
  }
}
