package lbfspark.plugin.expressions

import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{And, Expression, Literal, Predicate}
import org.apache.spark.sql.catalyst.expressions.codegen.{CodegenContext, ExprCode}
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}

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

object Requested {
  def mark(plan: LogicalPlan, force: Boolean, prune: String): LogicalPlan = plan match {
    case join: Join =>
      val read = join.condition.toSeq.flatMap(_.references)
      val columns = join.children.flatMap(_.output.find(a => read.exists(_.exprId == a.exprId)))
      val marked = join.copy(condition = join.condition.map(And(_, Requested(columns, force, prune))))
      marked.copyTagsFrom(join)
      if (columns.size == 2) marked else join
    case _ => plan.mapChildren(mark(_, force, prune))
  }
}
