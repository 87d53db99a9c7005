package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreePattern.{IN_SUBQUERY, SCALAR_SUBQUERY}

/** A node at one position in a plan. A subquery's root has no parent. */
final class Place(val node: LogicalPlan, val parent: Option[Place]) {
  val children: Seq[Place] = node.children.map(new Place(_, Some(this))).toList

  val subqueries: Seq[Place] = Place.subqueriesOf(node).map(new Place(_, None)).toList

  lazy val ancestors: List[Place] = parent.toList.flatMap(above => above :: above.ancestors)

  /** For a join, how Spark will bring it each input. */
  lazy val exchanges: Seq[Option[Exchange]] = node match {
    case join: Join => Exchanges.of(join)
    case _ => children.map(_ => None)
  }

  /** How this place's rows reach its parent, if that is a join. */
  def exchange: Option[Exchange] =
    parent
      .filter(_.node.isInstanceOf[Join])
      .flatMap(join => join.exchanges(join.children.indexOf(this)))

  def upTo(above: Place): List[Place] = this :: ancestors.takeWhile(_ ne above)
  def isWithin(other: Place): Boolean = (this eq other) || ancestors.contains(other)

  /** This place and all below it, subqueries included, parents first. */
  def topDown: Seq[Place] = this +: (children ++ subqueries).flatMap(_.topDown)
}

object Place {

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
