package lbfspark.plugin.skipping

import java.time.LocalDate

import org.apache.spark.sql.catalyst.util.DateTimeConstants.MICROS_PER_DAY
import org.apache.spark.sql.execution.metric.SQLMetric
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.{ColumnDomain, JoinFilter, Span}

/** A column's statistics in one file, row group or page. With only NULLs, it has no `values`. */
case class Extent(values: Option[Span], hasNulls: Boolean)

/**
 * The values of a column that a join can use: those at `position` in its `keys`. They may arrive
 * while the scan runs, so ask `isKnown` first. `disorder` counts the parts of the table whose order
 * defeats skipping.
 */
case class ColumnFilter(
    name: String,
    dataType: DataType,
    keepsNulls: Boolean,
    keys: JoinFilter,
    position: Int,
    disorder: SQLMetric) {
  import ColumnFilter._

  def isKnown(): Boolean = keys.domain(position).nonEmpty

  @transient lazy val domain: ColumnDomain = keys.domain(position).get

  /** Whether it is known, and any writer stores each of its values just as Spark has it. */
  def isComparable(): Boolean = {
    def isWithin(low: Long, high: Long) = domain.size == 0 ||
      Span.order.gteq(domain(0).low, low) && Span.order.lteq(domain(domain.size - 1).high, high)
    isKnown() && (dataType match {
      case DateType => isWithin(FirstDay, LastDay)
      case TimestampType | TimestampNTZType =>
        isWithin((FirstDay + 1) * MICROS_PER_DAY, LastDay * MICROS_PER_DAY)
      case _: DecimalType => isWithin(Long.MinValue + 1, Long.MaxValue - 1)
      case _ => true
    })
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
