package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions.ScalarSubquery
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreePattern.SCALAR_SUBQUERY

/** A node at one position in a plan. A subquery's root has no parent. */
final class Place(val node: LogicalPlan, val parent: Option[Place]) {
  val children: Seq[Place] = node.children.map(new Place(_, Some(this))).toList

  /** The query's own, and not those that make Spark's runtime filters. */
  val subqueries: Seq[Place] = node.expressions
    .filter(e => e.containsPattern(SCALAR_SUBQUERY) && !e.exists(Scans.isRuntimeFilter))
    .flatMap(_.collect {
      case inner: ScalarSubquery if !inner.isCorrelated => new Place(inner.plan, None)
    })
    .toList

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
