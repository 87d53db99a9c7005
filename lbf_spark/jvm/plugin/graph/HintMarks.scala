package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.codegen.{CodegenContext, ExprCode}
import org.apache.spark.sql.catalyst.plans.logical.{Filter, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.types.{DataType, NullType}

/** What a user asked of the plugin, for one query. */
sealed trait Hint

object Hint {

  /** NO_LBF */
  case object Off extends Hint

  /** LBF(table) */
  case class BuildSide(table: String) extends Hint

  /** LBF(table), where the query has no such table */
  case class Unmatched(table: String) extends Hint

  /** `lbf.join`. The `options` replace the `spark.lbf.*` properties of the same names. */
  case class OneJoin(prune: String, options: Map[String, String]) extends Hint
}

/**
 * Carries a hint through the optimizer, as a predicate that is always true. One that names no
 * column stays with its table, and one that names a column of each side stays with its join.
 */
case class HintMark(hint: Hint, children: Seq[Expression] = Seq(Anchor())) extends Predicate {
  override def nullable: Boolean = false
  override def prettyName: String = "lbf_hint"
  override def eval(input: InternalRow): Any = true
  override protected def doGenCode(ctx: CodegenContext, ev: ExprCode): ExprCode =
    Literal.TrueLiteral.genCode(ctx)
  override protected def withNewChildrenInternal(columns: IndexedSeq[Expression]): Expression =
    copy(children = columns)
}

/** Keeps the optimizer from working a mark out early, and dropping it, on rows that it holds. */
case class Anchor() extends LeafExpression with Unevaluable {
  override def nullable: Boolean = true
  override def dataType: DataType = NullType
}

/**
 * A mark on a table. Spark finds caches by a plan's canonical form, which this leaves unchanged.
 */
final class MarkedRows(mark: Expression, rows: LogicalPlan) extends Filter(mark, rows) {
  override def nodeName: String = "Filter"
  override protected def withNewChildInternal(plan: LogicalPlan): Filter =
    new MarkedRows(condition, plan)

  override protected def doCanonicalize(): LogicalPlan = condition match {
    case _: HintMark | Literal.TrueLiteral => child.canonicalized
    case _ => super.doCanonicalize()
  }

  /** A cache that takes this node's place keeps these columns, and so the hint. */
  override lazy val output: Seq[Attribute] = condition match {
    case HintMark(hint, _) => child.output.map(MarkedRows.tagged(_, hint))
    case _ => child.output
  }
}

object MarkedRows {
  val hint: TreeNodeTag[Hint] = TreeNodeTag("lbf_hint")

  def tagged(column: Attribute, by: Hint): Attribute = {
    val copy = column.clone().asInstanceOf[Attribute]
    copy.setTagValue(hint, by)
    copy
  }
}

/** A mark in a join's condition, which likewise keeps its canonical form. */
final class MarkedCondition(condition: Expression, mark: Expression) extends And(condition, mark) {
  override def nodeName: String = "And"
  override protected def withNewChildrenInternal(first: Expression, second: Expression): And =
    new MarkedCondition(first, second)

  override lazy val canonicalized: Expression =
    if (right.isInstanceOf[HintMark]) left.canonicalized else And(left, right).canonicalized
}
