package lbfspark.plugin.skipping

import java.nio.charset.StandardCharsets.UTF_8
import java.time.LocalDate

import org.apache.spark.sql.catalyst.expressions
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression, Literal}
import org.apache.spark.sql.catalyst.util.{DateTimeUtils, QuotingUtils}
import org.apache.spark.sql.sources._
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Span

/**
 * Rising ranges of a column as a predicate, in the forms that readers take. None is an open end.
 */
final class RangePredicate private (filter: ColumnFilter, ranges: Seq[(Option[Any], Option[Any])]) {
  private val name = filter.path.map(QuotingUtils.quoteIfNeeded).mkString(".")

  def inARange: Filter = anyOf(ranges.map {
    case (Some(low), Some(high)) if low == high => EqualTo(name, low)
    case (low, high) => (atLeast(low) ++ atMost(high)).reduceOption(And).getOrElse(IsNotNull(name))
  })

  /** The same as an AND of ORs. ORC makes that form itself, and gives up past eight ranges. */
  def inNoGap: Filter =
    if (ranges.forall(range => range._1 == range._2)) inARange
    else {
      val below = Nil +: ranges.map(range => atMost(range._2))
      val above = ranges.map(range => atLeast(range._1)) :+ Nil
      val gaps = below.zip(above).map(gap => gap._1 ++ gap._2).filter(_.nonEmpty)
      balanced[Filter](gaps.map(anyOf), And)
    }

  /** For a column of integers, whose ranges are never open. */
  def expression(column: Attribute): Expression = {
    val inside = ranges.map { case (low, high) =>
      expressions.And(
        expressions.GreaterThanOrEqual(column, new KeyLiteral(Literal(low.get))),
        expressions.LessThanOrEqual(column, new KeyLiteral(Literal(high.get))))
    }
    val isNull = Seq(expressions.IsNull(column)).filter(_ => filter.keepsNulls || inside.isEmpty)
    balanced[Expression](inside ++ isNull, expressions.Or(_, _))
  }

  private def atLeast(low: Option[Any]): Seq[Filter] = low.map(GreaterThanOrEqual(name, _)).toSeq

  private def atMost(high: Option[Any]): Seq[Filter] = high.map(LessThanOrEqual(name, _)).toSeq

  private def anyOf(parts: Seq[Filter]) =
    balanced[Filter](parts ++ Seq(IsNull(name)).filter(_ => filter.keepsNulls || parts.isEmpty), Or)

  /** Readers recurse on a predicate, so it must not be deep. */
  private def balanced[A](parts: Seq[A], join: (A, A) => A): A =
    if (parts.size == 1) parts.head
    else {
      val (left, right) = parts.splitAt(parts.size / 2)
      join(balanced(left, join), balanced(right, join))
    }
}

/** Delta searches its log with a query, whose plan Spark shows and logs. It must show no key. */
private final class KeyLiteral(key: Literal) extends Literal(key.value, key.dataType) {
  override def toString: String = "<key>"
  override def sql: String = toString
}

object RangePredicate {

  /** At most `most` ranges that hold these spans. None if a bound can't be written exactly. */
  def of(filter: ColumnFilter, rising: IndexedSeq[Span], most: Int): Option[RangePredicate] = {
    val ends = Span.coarsened(rising, most).map(filter.opened)
    def written(end: Option[Any]) = end.flatMap(literal(_, filter.dataType))
    val isExact = ends.forall(each => Seq(each._1, each._2).forall(e => e.size == written(e).size))
    Some(new RangePredicate(filter, ends.map(each => (written(each._1), written(each._2)))))
      .filter(_ => isExact)
  }

  private def literal(value: Any, dataType: DataType): Option[Any] = (value, dataType) match {
    case (bytes: Array[Byte], _) =>
      Some(new String(bytes, UTF_8)).filter(_.getBytes(UTF_8).sameElements(bytes))
    case (key: Long, LongType) => Some(key)
    case (key: Long, IntegerType) => Some(key.max(Int.MinValue).min(Int.MaxValue).toInt)
    case (key: Long, ShortType) => Some(key.max(Short.MinValue).min(Short.MaxValue).toShort)
    case (key: Long, DateType) if key.isValidInt => Some(LocalDate.ofEpochDay(key))
    case (key: Long, TimestampType) => Some(DateTimeUtils.microsToInstant(key))
    case (key: Long, decimal: DecimalType) => Some(java.math.BigDecimal.valueOf(key, decimal.scale))
    case _ => None
  }
}
