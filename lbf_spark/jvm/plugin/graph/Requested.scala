package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{
  And, Expression, Literal, Predicate, PredicateHelper
}
import org.apache.spark.sql.catalyst.expressions.codegen.{CodegenContext, ExprCode}
import org.apache.spark.sql.catalyst.plans.logical.{Filter, Join, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreeNodeTag

/**
 * Marks the one join that `lbf.join` asked for. It is always true. Since it names a column of each
 * side, it stays in that join's condition however the optimizer moves things.
 */
case class Requested(children: Seq[Expression], force: Boolean, prune: String) extends Predicate {
  override def nullable: Boolean = false
  override def prettyName: String = "lbf_join"
  override def eval(input: InternalRow): Any = true
  override protected def doGenCode(ctx: CodegenContext, ev: ExprCode): ExprCode =
    Literal.TrueLiteral.genCode(ctx)
  override protected def withNewChildrenInternal(columns: IndexedSeq[Expression]): Expression =
    copy(children = columns)
}

object Requested extends PredicateHelper {
  private val tag = TreeNodeTag[Requested]("lbf_request")

  def isIn(node: LogicalPlan): Boolean = node match {
    case _: Join | _: Filter => node.expressions.exists(_.exists(_.isInstanceOf[Requested]))
    case _ => false
  }

  /** The request for a join of an `unmarked` plan. */
  def on(join: LogicalPlan): Option[Requested] = join.getTagValue(tag)

  /**
   * Moves each request from its join's condition to a tag. Spark may have inferred copies of it.
   */
  def unmarked(plan: LogicalPlan): LogicalPlan = plan.transformUpWithSubqueries {
    case join: Join if isIn(join) =>
      val (requests, rest) =
        splitConjunctivePredicates(join.condition.get).partition(_.isInstanceOf[Requested])
      val clean = join.copy(condition = rest.reduceOption(And))
      requests.collectFirst { case request: Requested => clean.setTagValue(tag, request) }
      clean
    case filter: Filter if isIn(filter) =>
      val rest = splitConjunctivePredicates(filter.condition).filterNot(_.isInstanceOf[Requested])
      rest.reduceOption(And).fold(filter.child)(Filter(_, filter.child))
  }

  def mark(plan: LogicalPlan, force: Boolean, prune: String): LogicalPlan = plan match {
    case join: Join =>
      val read = join.condition.toSeq.flatMap(_.references)
      val columns = join.children.flatMap(_.output.find(a => read.exists(_.exprId == a.exprId)))
      val marked =
        join.copy(condition = join.condition.map(And(_, Requested(columns, force, prune))))
      marked.copyTagsFrom(join)
      if (columns.size == 2) marked else join
    case _ => plan.mapChildren(mark(_, force, prune))
  }
}
