package lbfspark.plugin.skipping

import java.time.LocalDate

import org.apache.spark.sql.catalyst.util.DateTimeConstants.MICROS_PER_DAY
import org.apache.spark.sql.execution.metric.SQLMetric
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.{ColumnDomain, JoinFilter, Span}

/** A column's statistics in one file, row group or page. With only NULLs, it has no `values`. */
case class Extent(values: Option[Span], hasNulls: Boolean)

/**
 * The values of a column, or of these `fields` within it, that a join can use: those at `position`
 * in its `keys`. They may arrive while the scan runs, so ask `isKnown` first. `disorder` counts the
 * parts of the table whose order defeats skipping.
 */
case class ColumnFilter(
    name: String,
    fields: Seq[String],
    dataType: DataType,
    keepsNulls: Boolean,
    keys: JoinFilter,
    position: Int,
    disorder: SQLMetric) {
  import ColumnFilter._

  def path: Seq[String] = name +: fields

  def isKnown(): Boolean = keys.domain(position).nonEmpty

  @transient lazy val domain: ColumnDomain = keys.domain(position).get

  /**
   * Whether it is known, and any writer stores each end of its spans just as Spark has it. A span
   * may also be open at one end.
   */
  def isComparable(): Boolean = isKnown() && reliable.forall { case (first, last) =>
    def isReliable(end: Any) = Span.order.gteq(end, first) && Span.order.lteq(end, last)
    domain.size == 0 || {
      val (lowest, highest) = (domain(0), domain(domain.size - 1))
      (lowest.low == Long.MinValue || isReliable(lowest.low)) &&
      (highest.high == Long.MaxValue || isReliable(highest.high)) &&
      (lowest.high == Long.MaxValue || isReliable(lowest.high)) &&
      (highest.low == Long.MinValue || isReliable(highest.low))
    }
  }

  /** The same span, but open where it reaches past what every writer stores alike. */
  def opened(span: Span): (Option[Any], Option[Any]) = reliable match {
    case Some((first, last)) =>
      (
        Some(Span.order.min(span.low, last)).filter(Span.order.gteq(_, first)),
        Some(Span.order.max(span.high, first)).filter(Span.order.lteq(_, last)))
    case None => (Some(span.low), Some(span.high))
  }

  private def reliable: Option[(Long, Long)] = Some(dataType).collect {
    case DateType => (FirstDay, LastDay)
    case TimestampType | TimestampNTZType =>
      ((FirstDay + 1) * MICROS_PER_DAY, LastDay * MICROS_PER_DAY)
    case _: DecimalType => (Long.MinValue + 1, Long.MaxValue - 1)
  }

  def meets(extent: Extent): Boolean =
    keepsNulls && extent.hasNulls || extent.values.exists(domain.meeting(_).nonEmpty)

  /** The least span that holds all the wanted values of this one. */
  def hullIn(span: Span): Option[Span] = Some(domain.meeting(span)).filter(_.nonEmpty).map { met =>
    Span(domain(met.head).low, domain(met.last).high).clippedTo(span)
  }

  /** Every value, if there are few enough to look each one up. */
  @transient lazy val fewValues: Option[Seq[Any]] = {
    val listed = (0 until domain.size.min(Few + 1)).map(domain(_)).map {
      case span if span.isOneValue => Seq(span.low)
      case Span(low: Long, high: Long) if BigInt(high) - low < Few =>
        (0L to high - low).map(low + _)
      case _ => Nil
    }
    Some(listed.flatten).filter(_.size <= Few && listed.forall(_.nonEmpty))
  }

  /** Data is out of order if most of its parts each reach across most of the wanted values. */
  def noteDisorder(parts: Seq[Extent]): Unit = {
    val wide = parts.flatMap(_.values).count { span =>
      2 * domain.meeting(span).size > domain.size && !domain.holds(span)
    }
    if (2 * wide > parts.size) disorder += wide
  }
}

object ColumnFilter {
  private val Few = 32

  // Before 1900 a reader may change calendars. A database's infinity is read as a day in 9999.
  private val FirstDay = LocalDate.of(1900, 1, 1).toEpochDay
  private val LastDay = LocalDate.of(9998, 12, 31).toEpochDay
}
