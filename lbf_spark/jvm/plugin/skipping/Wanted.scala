package lbfspark.plugin.skipping

import java.time.LocalDate

import org.apache.spark.sql.execution.metric.SQLMetric
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.{ColumnDomain, JoinFilter, Span}

/** What a scan has left unread. `seen` is the bytes that it would else have read. */
case class Skipped(files: SQLMetric, groups: SQLMetric, bytes: SQLMetric, seen: SQLMetric)

/**
 * Asks a scan to skip by one column of a filter. `disorder` counts the parts whose order defeats
 * that.
 */
case class Request(
    name: String,
    kind: DataType,
    position: Int,
    keepsNulls: Boolean,
    filter: JoinFilter,
    disorder: SQLMetric) {
  def wanted(): Option[Wanted] =
    filter.domain(position).map(Wanted(name, kind, _, keepsNulls, disorder))
}

/**
 * What the statistics of a file, row group or page say of a column. With only NULLs, no `values`.
 */
case class Extent(values: Option[Span], hasNulls: Boolean)

/** The values of a column that a join can use. */
case class Wanted(
    name: String,
    kind: DataType,
    domain: ColumnDomain,
    keepsNulls: Boolean,
    disorder: SQLMetric) {
  import Wanted._

  def meets(extent: Extent): Boolean =
    keepsNulls && extent.hasNulls || extent.values.exists(domain.meeting(_).nonEmpty)

  /** The least span that holds all that is wanted of this one. */
  def hullIn(span: Span): Option[Span] = Some(domain.meeting(span)).filter(_.nonEmpty).map { met =>
    Span(domain(met.head).low, domain(met.last).high).clippedTo(span)
  }

  /** Whether every value is stored just as Spark has it, whatever wrote the file. */
  def isComparable: Boolean = {
    def isWithin(low: Long, high: Long) = domain.size == 0 ||
      Span.order.gteq(domain(0).low, low) && Span.order.lteq(domain(domain.size - 1).high, high)
    kind match {
      case DateType => isWithin(FirstDay, LastDay)
      case TimestampType | TimestampNTZType =>
        isWithin((FirstDay + 1) * MicrosPerDay, LastDay * MicrosPerDay)
      case _: DecimalType => isWithin(Long.MinValue + 1, Long.MaxValue - 1)
      case _ => true
    }
  }

  /** Every value, if there are few enough to look each one up. */
  lazy val fewValues: Option[Seq[Any]] = Some(domain.size)
    .filter(_ <= Few)
    .map(_ =>
      domain.spans.map {
        case span if span.isOneValue => Some(Seq(span.low))
        case Span(low: Long, high: Long) if BigInt(high) - low < Few =>
          Some((0L to high - low).map(low + _))
        case _ => None
      })
    .filter(_.forall(_.nonEmpty))
    .map(_.flatten.flatten)
    .filter(_.size <= Few)

  /** Data is out of order if most of its parts each reach across most of the wanted values. */
  def noteDisorder(parts: Seq[Extent]): Unit = {
    val wide = parts.flatMap(_.values).count { span =>
      2 * domain.meeting(span).size > domain.size && !domain.holds(span)
    }
    if (2 * wide > parts.size) disorder += wide
  }
}

object Wanted {
  private val Few = 32

  // Before 1900 a reader may change calendars, and in 9999 lies what a database's infinity is read
  // as.
  private val FirstDay = LocalDate.of(1900, 1, 1).toEpochDay
  private val LastDay = LocalDate.of(9998, 12, 31).toEpochDay
  val MicrosPerDay = 86400000000L
}
