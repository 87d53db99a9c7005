package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.aggregate._
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Keys

/**
 * The expressions that give a value for every row. Only these may be computed for a row that the
 * plain query might not compute them for.
 */
private object Infallible {
  def expression(e: Expression): Boolean = !e.exists(!ownStep(_))

  /**
   * A sum that overflows does fail under ANSI mode. Refusing sums for that would leave the
   * commonest aggregate unfiltered, so the docs list it as a difference.
   */
  def merges(function: AggregateFunction): Boolean = function match {
    case _: Count | _: Min | _: Max | _: First | _: Last | _: Sum | _: Average => true
    case _: CentralMomentAgg => true
    case _ => false
  }

  private def ownStep(e: Expression): Boolean = e match {
    case _: Attribute | _: Literal | _: Alias | _: SortOrder | _: ScalarSubquery => true
    case _: And | _: Or | _: Not | _: IsNull | _: IsNotNull | _: BinaryComparison => true
    case _: In | _: InSet | _: StringPredicate | _: If | _: CaseWhen | _: Coalesce => true
    case _: Upper | _: Lower | _: StringTrim | _: Substring | _: XxHash64 | _: Murmur3Hash => true
    case _: KnownFloatingPointNormalized | _: NormalizeNaNAndZero | _: UnscaledValue => true
    case _: WindowExpression | _: WindowSpecDefinition | _: SpecialFrameBoundary => true
    case _: SpecifiedWindowFrame | _: RowNumber | _: RankLike | _: AggregateExpression => true
    case _: GetStructField | _: Md5 | _: Sha1 => true
    case Scans.Padded(_, _) => true
    case _: MakeDecimal => true // Spark's own form of a sum of short decimals
    case function: AggregateFunction => merges(function)
    case _: Add | _: Subtract | _: Multiply => cannotOverflow(e.dataType)
    case Divide(_, Literal(divisor: Double, _), _) => divisor != 0
    case cast: Cast => alwaysFits(cast.child.dataType, cast.dataType)
    // With this, a MERGE counts its source's rows.
    case _ => e.getClass.getName == "org.apache.spark.sql.delta.metric.IncrementMetric"
  }

  /** Spark gives a decimal result all the digits that it can need, up to the most. */
  private def cannotOverflow(result: DataType) = result match {
    case decimal: DecimalType => decimal.precision < DecimalType.MAX_PRECISION
    case _ => result == DoubleType || result == FloatType
  }

  private def alwaysFits(from: DataType, to: DataType) = (from, to) match {
    case (_: NumericType, DoubleType) => true
    case (_: NumericType, _: NumericType) => Cast.canUpCast(from, to)
    case (TimestampType | TimestampNTZType, DateType) | (StringType, BinaryType) => true
    case _ => Keys.isInteger(from) && to == StringType
  }
}
