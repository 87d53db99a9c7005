package lbfspark.plugin.graph

import scala.collection.mutable

import org.apache.spark.sql.catalyst.expressions.{And, Expression, PredicateHelper}
import org.apache.spark.sql.catalyst.plans.logical.{Filter, Join, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.execution.columnar.InMemoryRelation

/** An optimized plan without its marks, and the node of it that each hint is about. */
case class Hints(plan: LogicalPlan, found: Seq[(LogicalPlan, Hint)]) {
  def isOff: Boolean = found.exists(_._2 == Hint.Off)

  def asksForAJoin: Boolean = found.exists(_._2.isInstanceOf[Hint.OneJoin])

  def request(join: PlanPosition): Option[Hint.OneJoin] =
    found.collectFirst { case (node, request: Hint.OneJoin) if node eq join.node => request }

  /** The name of a table in this input that should be a build side. */
  def buildSideIn(input: PlanPosition): Option[String] = found.collectFirst {
    case (table, Hint.BuildSide(name)) if input.node.exists(_ eq table) => name
  }
}

object Hints extends PredicateHelper {
  private val taken = TreeNodeTag[Unit]("lbf_hints_taken")

  /** The optimizer runs a rule until nothing changes, and a second run would miss the hints. */
  def wereTakenFrom(node: LogicalPlan): Boolean = node.getTagValue(taken).nonEmpty

  def warnings(plan: LogicalPlan): Seq[String] =
    plan.collectWithSubqueries { case node => on(node) }.flatten.distinct.collect {
      case Hint.Unmatched(name) => s"The hint LBF($name) names no table or alias of its query."
    }

  def takeFrom(plan: LogicalPlan): Hints = {
    val found = mutable.Buffer[(LogicalPlan, Hint)]()
    val clean = plan.transformUpWithSubqueries {
      case node if on(node).nonEmpty =>
        val unmarked = node match {
          case filter: Filter => rest(filter.condition).fold(filter.child)(Filter(_, filter.child))
          case join: Join => join.copy(condition = join.condition.flatMap(rest))
          case cache => cache
        }
        // Spark may infer a copy of a join's mark for one of its inputs.
        val own = on(node).filter(!_.isInstanceOf[Hint.OneJoin] || node.isInstanceOf[Join])
        found ++= own.map(unmarked -> _)
        unmarked
    }
    if (clean ne plan) clean.setTagValue(taken, ())
    Hints(clean, found.toList)
  }

  private def on(node: LogicalPlan): Seq[Hint] = node match {
    case _: Filter | _: Join =>
      node.expressions.flatMap(splitConjunctivePredicates).collect { case mark: HintMark =>
        mark.hint
      }
    case cache: InMemoryRelation => cache.output.flatMap(_.getTagValue(MarkedRows.hint)).distinct
    case _ => Nil
  }

  private def rest(condition: Expression): Option[Expression] =
    splitConjunctivePredicates(condition).filterNot(_.isInstanceOf[HintMark]).reduceOption(And)
}
