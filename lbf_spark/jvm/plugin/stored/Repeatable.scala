package lbfspark.plugin.stored

import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.expressions.aggregate._
import org.apache.spark.sql.catalyst.plans.logical._

/**
 * Whether a plan gives the same keys each time that it reads the same sources.
 *
 * A column is unsure if it may differ between two readings, as `rand()` does, or any column but `k`
 * after `dropDuplicates("k")`. That is harmless unless the column is a key, or decides which rows
 * there are. What is not listed here is taken to differ.
 */
private object Repeatable {

  /** For each unsure column, what made it so. */
  private type Unsure = Map[ExprId, String]

  private val KeepTheirRows = Set("SubqueryAlias", "View", "ResolvedHint", "Sort", "Repartition") ++
    Set("RepartitionByExpression", "RebalancePartitions", "CollectMetrics", "EventTimeWatermark") +
    "WindowGroupLimit" // It drops only rows that a filter above it would.
  private val UseOnlyTheirExpressions = Set("Filter", "Join", "LateralJoin", "Generate")
  private val UseEveryColumn = Set("Union", "Intersect", "Except", "Distinct", "Expand") ++
    Set("WithCTE", "CTERelationDef", "MapInPandas", "MapInArrow", "PythonMapInArrow") ++
    Set("FlatMapGroupsInPandas", "FlatMapGroupsInArrow", "FlatMapCoGroupsInPandas")

  def whyNot(keys: LogicalPlan): Option[String] =
    unsureIn(keys).fold(Some(_), unsure => causeIn(keys.output, unsure))

  /** Left if even the rows are unsure. */
  private def unsureIn(node: LogicalPlan): Either[String, Unsure] = {
    val inputs = node.children.map(unsureIn)
    inputs.find(_.isLeft).getOrElse(after(node, inputs.flatMap(_.getOrElse(Map.empty)).toMap))
  }

  private def after(node: LogicalPlan, below: Unsure): Either[String, Unsure] = {
    def made(columns: Seq[NamedExpression]) =
      columns.flatMap(column => causeIn(Seq(column), below).map(column.exprId -> _)).toMap
    def allBut(kept: Seq[Expression], cause: String) = node.children.head.output
      .filterNot(column => kept.exists(_.semanticEquals(column)))
      .map(_.exprId -> cause)
    def ifSure(deciding: Seq[Expression])(unsure: => Unsure) =
      causeIn(deciding, below).toLeft(unsure)
    node match {
      case _ if node.children.isEmpty => ifSure(node.expressions)(Map.empty)
      case project: Project => Right(made(project.projectList))
      case groups: Aggregate =>
        ifSure(groups.groupingExpressions)(made(groups.aggregateExpressions))
      case first: Deduplicate => ifSure(first.keys)(below ++ allBut(first.keys, "dropDuplicates"))
      // Each partition gets the same numbers each time, but ties decide which row gets which.
      case window: Window if window.windowExpressions.forall(_.exists(_.isInstanceOf[RowNumber])) =>
        ifSure(window.partitionSpec)(below ++ allBut(window.partitionSpec, "row_number"))
      case window: Window => Right(below ++ made(window.windowExpressions))
      case _ if KeepTheirRows(node.nodeName) => Right(below)
      case _ if UseOnlyTheirExpressions(node.nodeName) => ifSure(node.expressions)(below)
      case _ if UseEveryColumn(node.nodeName) =>
        ifSure(node.expressions ++ node.children.flatMap(_.output))(Map.empty)
      case _ => Left(s"a ${node.nodeName.stripPrefix("Local").stripPrefix("Global")} step")
    }
  }

  private def causeIn(expressions: Seq[Expression], unsure: Unsure): Option[String] =
    expressions.flatMap(causeOf(_, unsure)).headOption

  private def causeOf(e: Expression, unsure: Unsure): Option[String] = e match {
    case column: Attribute => unsure.get(column.exprId)
    case inner: SubqueryExpression => whyNot(inner.plan).orElse(causeIn(inner.children, unsure))
    // Their frames count rows, but they give equal rows equal values.
    case WindowExpression(_: RankLike | _: CumeDist, over) =>
      causeIn(over.partitionSpec ++ over.orderSpec, unsure)
    case _ =>
      causeIn(e.children, unsure).orElse(Some(s"the function ${e.prettyName}").filterNot(_ =>
        isSure(e)))
  }

  private def isSure(e: Expression): Boolean = e match {
    case _: Min | _: Max | _: Count | _: CountIf | _: Sum | _: Average | _: BoolAnd | _: BoolOr =>
      true
    case _: Percentile | _: Median => true
    case _: AggregateFunction | _: WindowFunction => false
    case SpecifiedWindowFrame(RowFrame, first, last) =>
      first == UnboundedPreceding && last == UnboundedFollowing
    case _ => e.deterministic
  }
}
