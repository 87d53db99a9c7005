package lbfspark.plugin.skipping

import java.time.LocalDate

import org.apache.spark.sql.catalyst.CatalystTypeConverters
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.util.QuotingUtils
import org.apache.spark.sql.sources
import org.apache.spark.sql.types._

/** Ranges of a column, as Catalyst's values of its type. A NULL is wanted too. */
case class Offer(column: Attribute, spans: Seq[(Any, Any)]) {

  /** As a balanced tree, since readers recurse on it. */
  private def anyOf[A](isNull: A, between: (Any, Any) => A, or: (A, A) => A): A = {
    def tree(parts: Seq[A]): A =
      if (parts.size == 1) parts.head
      else or(tree(parts.take(parts.size / 2)), tree(parts.drop(parts.size / 2)))
    tree(isNull +: spans.map(between.tupled))
  }

  def predicate: Expression = {
    def bound(value: Any) = Literal(value, column.dataType)
    anyOf[Expression](
      IsNull(column),
      (low, high) =>
        And(GreaterThanOrEqual(column, bound(low)), LessThanOrEqual(column, bound(high))),
      Or(_, _))
  }

  def sourceFilter: sources.Filter = {
    val name = QuotingUtils.quoteIfNeeded(column.name)
    def bound(value: Any) = CatalystTypeConverters.convertToScala(value, column.dataType)
    anyOf[sources.Filter](
      sources.IsNull(name),
      (low, high) =>
        sources.And(
          sources.GreaterThanOrEqual(name, bound(low)),
          sources.LessThanOrEqual(name, bound(high))),
      sources.Or(_, _))
  }
}

object Offer {
  // Before 1900 a reader may change calendars, and in 9999 lies what a database's infinity is read
  // as.
  private val FirstDay = LocalDate.of(1900, 1, 1).toEpochDay
  private val LastDay = LocalDate.of(9998, 12, 31).toEpochDay
  private val MicrosPerDay = 86400000000L

  /** At most `most` ranges that hold all of `spans`; None if a bound is not safe to compare. */
  def of(column: Attribute, spans: Seq[(Long, Long)], most: Int): Option[Offer] = {
    val bounds = merged(spans, most).map { case (low, high) =>
      value(low, column.dataType).zip(value(high, column.dataType)).headOption
    }
    if (bounds.forall(_.nonEmpty)) Some(Offer(column, bounds.flatten)) else None
  }

  /** Closes the narrowest gaps. */
  def merged(all: Seq[(Long, Long)], most: Int): Seq[(Long, Long)] = {
    val spans = all.toVector
    val byGap = spans.indices.drop(1).sortBy(at => spans(at - 1)._2.toDouble - spans(at)._1)
    val starts = spans.indices.take(1) ++ byGap.take(most - 1).sorted
    starts.zip(starts.drop(1) :+ spans.size).map { case (first, next) =>
      (spans(first)._1, spans(next - 1)._2)
    }
  }

  private def value(key: Long, kind: DataType): Option[Any] = {
    def within(unit: Long) = Some(key).filter(_ => key >= FirstDay * unit && key <= LastDay * unit)
    kind match {
      case LongType => Some(key)
      case IntegerType => Some(key.max(Int.MinValue).min(Int.MaxValue).toInt)
      case ShortType => Some(key.max(Short.MinValue).min(Short.MaxValue).toShort)
      case DateType => within(1).map(_.toInt)
      case TimestampType => within(MicrosPerDay)
      case _ => None
    }
  }
}
