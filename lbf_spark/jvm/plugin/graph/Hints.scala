package lbfspark.plugin.graph

import java.util.Locale

import scala.collection.mutable

import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.codegen.{CodegenContext, ExprCode}
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types.{DataType, NullType}

/**
 * Carries a hint through the optimizer, as a predicate that is always true and names no column, so
 * that it stays with its table. With no `table` it is NO_LBF.
 */
case class Hinted(table: Option[String], isFound: Boolean = true, child: Expression = Anchor())
    extends UnaryExpression
    with Predicate {
  override def foldable: Boolean = false
  override def nullable: Boolean = false
  override def prettyName: String = "lbf_hint"
  override def eval(input: InternalRow): Any = true
  override protected def doGenCode(ctx: CodegenContext, ev: ExprCode): ExprCode =
    Literal.TrueLiteral.genCode(ctx)
  override protected def withNewChildInternal(anchor: Expression): Expression = copy(child = anchor)
}

/** Keeps the optimizer from working a hint out early, and dropping it, on rows that it holds. */
case class Anchor() extends LeafExpression with Unevaluable {
  override def nullable: Boolean = true
  override def dataType: DataType = NullType
}

/** A plan without its hints, and what they said. `sources` are nodes of it, with their names. */
case class Hints(plan: LogicalPlan, isOff: Boolean, sources: Seq[(LogicalPlan, String)]) {
  def sourceIn(input: Place): Option[String] =
    sources.collectFirst { case (source, name) if input.node.exists(_ eq source) => name }
}

object Hints extends PredicateHelper {
  private val taken = TreeNodeTag[Unit]("lbf_hints_taken")

  def isOurs(hint: UnresolvedHint): Boolean = Set("LBF", "NO_LBF")(nameOf(hint))

  private def nameOf(hint: UnresolvedHint) = hint.name.toUpperCase(Locale.ROOT)

  def resolved(hint: UnresolvedHint): LogicalPlan =
    if (nameOf(hint) == "NO_LBF") Filter(Hinted(None), hint.child)
    else if (hint.parameters.isEmpty) Filter(Hinted(Some("")), hint.child)
    else
      hint.parameters.asInstanceOf[Seq[Any]].foldLeft(hint.child) {
        case (plan, column: NamedExpression) => marked(plan, column.name)
        case (plan, name) => marked(plan, String.valueOf(name))
      }

  private def marked(plan: LogicalPlan, name: String): LogicalPlan = {
    var isFound = false
    val result = AnalysisHelper.allowInvokingTransformsInAnalyzer(plan.transformUpWithSubqueries {
      case table: SubqueryAlias
          if SQLConf.get.resolver(table.alias, name.split('.').lastOption.getOrElse("")) =>
        isFound = true
        Filter(Hinted(Some(name)), table)
    })
    if (isFound) result else Filter(Hinted(Some(name), isFound = false), plan)
  }

  private def on(node: LogicalPlan): Seq[Hinted] = node match {
    case filter: Filter =>
      splitConjunctivePredicates(filter.condition).collect { case hint: Hinted => hint }
    case _ => Nil
  }

  /** The optimizer runs a rule until nothing changes, and a second run would miss the hints. */
  def wereTakenFrom(node: LogicalPlan): Boolean = node.getTagValue(taken).nonEmpty

  def isIn(node: LogicalPlan): Boolean = on(node).nonEmpty

  def warnings(plan: LogicalPlan): Seq[String] =
    plan.collectWithSubqueries { case node => on(node) }.flatten.distinct.collect {
      case Hinted(Some(name), false, _) =>
        s"The hint LBF($name) names no table or alias of its query."
    }

  def takenFrom(plan: LogicalPlan): Hints = {
    val found = mutable.Buffer[(LogicalPlan, Hinted)]()
    val clean = plan.transformUpWithSubqueries {
      case filter: Filter if isIn(filter) =>
        val rest = splitConjunctivePredicates(filter.condition).filterNot(_.isInstanceOf[Hinted])
        val table = rest.reduceOption(And).fold(filter.child)(Filter(_, filter.child))
        found ++= on(filter).map(table -> _)
        table
    }
    val sources = found.toList.collect { case (table, Hinted(Some(name), true, _)) =>
      table -> name
    }
    clean.setTagValue(taken, ())
    Hints(clean, found.exists(_._2.table.isEmpty), sources)
  }
}
