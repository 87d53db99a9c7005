package lbfspark.plugin.planning

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.plans._
import org.apache.spark.sql.catalyst.plans.logical._

import lbfspark.plugin.formats.{CatalogSizes, Jdbc}
import lbfspark.plugin.graph.Scans

/** Guesses at row counts, made before any row is seen. A wrong one costs time, and never a row. */
object Estimates {
  private val RowsOfADatabaseTable = 1e6
  private val RowsOfAnUnknownSource = 1e5
  private val RowsPerGroup = 4
  private val ColumnarCompression = 0.3

  // The share of rows that a predicate keeps
  private val Equality = 0.1
  private val Membership = 0.25
  private val TwoColumnsCompared = 0.6
  private val Negation = 0.5
  private val AnyOther = 0.4

  /** Before any predicate. */
  def rows(plan: LogicalPlan): Double = plan match {
    case _: Union => plan.children.map(rows).sum
    case aggregate: Aggregate =>
      if (aggregate.groupingExpressions.isEmpty) 1 else rows(aggregate.child) / RowsPerGroup
    case join: Join if !join.joinType.isInstanceOf[InnerLike] && join.output == join.left.output =>
      rows(join.left)
    case _ if plan.children.nonEmpty => plan.children.map(rows).max
    case _ => plan.stats.rowCount.map(_.toDouble).getOrElse(rowsBySize(plan))
  }

  private def rowsBySize(leaf: LogicalPlan): Double = CatalogSizes.bytesOf(leaf) match {
    case None => if (Jdbc.recognises(leaf)) RowsOfADatabaseTable else RowsOfAnUnknownSource
    case Some(bytes) =>
      val compression = if (Scans.isColumnar(leaf)) ColumnarCompression else 1
      val perRow = Scans.files(leaf).map(_.dataSchema.defaultSize.max(4) * compression)
      bytes.toDouble / perRow.getOrElse(width(leaf))
  }

  /** The share of `rows` that the plan's own predicates, samples and limits keep. */
  def kept(plan: LogicalPlan): Double = keptBeyond(_ => false)(plan)

  /** In a self-join, a step that both sides have narrows neither `against` the other. */
  def kept(plan: LogicalPlan, against: LogicalPlan): Double = {
    def isStep(node: LogicalPlan) = node.isInstanceOf[Join] || node.isInstanceOf[Aggregate]
    lazy val steps = against.collect { case node if isStep(node) => node.canonicalized }.toSet
    keptBeyond(node => isStep(node) && steps(node.canonicalized))(plan)
  }

  private def keptBeyond(isIgnored: LogicalPlan => Boolean)(plan: LogicalPlan): Double = {
    def below = plan.children.map(keptBeyond(isIgnored))
    plan match {
      case _ if isIgnored(plan) => 1
      case filter: Filter => share(filter.condition) * below.head
      case sample: Sample => (sample.upperBound - sample.lowerBound).min(1) * below.head
      case limit: GlobalLimit => limit.maxRows.fold(1.0)(_ / rows(limit).max(1)).min(below.head)
      case _: Union => below.max
      case join: Join =>
        join.joinType match {
          case _: InnerLike | LeftSemi => below.product
          case LeftAnti => below.head * Negation
          case RightOuter => below.last
          case _ => below.head
        }
      case _ => below.product
    }
  }

  private def share(condition: Expression): Double = condition match {
    case And(left, right) => share(left) * share(right)
    case Or(left, right) => (share(left) + share(right)).min(1)
    case _: IsNotNull | _: DynamicPruning | _: BloomFilterMightContain => 1
    case Not(inner) => (1 - share(inner)).max(Negation)
    case _: EqualTo | _: EqualNullSafe | _: StringPredicate | _: Like | _: IsNull => Equality
    case _: In | _: InSet => Membership
    case compared: BinaryComparison if compared.children.forall(_.references.nonEmpty) =>
      TwoColumnsCompared
    case _ => AnyOther
  }

  /** In bytes. */
  def width(plan: LogicalPlan): Double = 8.0 + plan.output.map(_.dataType.defaultSize).sum
}
