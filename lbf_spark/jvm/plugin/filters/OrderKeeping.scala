package lbfspark.plugin.filters

import java.time.{DateTimeException, Instant, LocalDate, ZoneId}

import org.apache.spark.sql.catalyst.util.DateTimeConstants.{MICROS_PER_DAY, MICROS_PER_SECOND}
import org.apache.spark.sql.catalyst.util.DateTimeUtils

/**
 * A function that keeps order, or nearly so. From a bound on its result, this gives a bound on its
 * argument: if `to_date(ts)` is at most 3 May, `ts` is before the end of that day. Values are
 * Longs, as in a `Span`. A bound may be too wide, and is never too narrow.
 */
sealed abstract class OrderKeeping extends Serializable {
  protected def lowestFor(result: Long): Long
  protected def highestFor(result: Long): Long

  final def lowest(result: Long): Long = orEnd(Long.MinValue, result)(lowestFor)
  final def highest(result: Long): Long = orEnd(Long.MaxValue, result)(highestFor)

  private def orEnd(end: Long, result: Long)(bound: Long => Long): Long =
    try if (result == end) end else bound(result)
    catch { case _: ArithmeticException | _: DateTimeException => end }
}

object OrderKeeping {

  /** A cast to a number with this many more digits after the point. */
  case class Widened(digits: Int) extends OrderKeeping {
    private val factor = BigInt(10).pow(digits).toLong

    override protected def lowestFor(result: Long): Long = Math.floorDiv(result, factor)
    override protected def highestFor(result: Long): Long = Math.floorDiv(result, factor)
  }

  /** The date of a timestamp. */
  case class DayOf(zone: ZoneId) extends OrderKeeping {
    override protected def lowestFor(day: Long): Long = {
      val midnight = Math.multiplyExact(day, MICROS_PER_DAY)
      Math.subtractExact(midnight, offsets(zone, midnight, 0).max)
    }

    override protected def highestFor(day: Long): Long = {
      val midnight = Math.multiplyExact(Math.addExact(day, 1), MICROS_PER_DAY)
      Math.subtractExact(midnight, offsets(zone, midnight, 0).min + 1)
    }
  }

  /** The timestamp at which a date starts. */
  case class StartOf(zone: ZoneId) extends OrderKeeping {
    override protected def lowestFor(time: Long): Long =
      Math.floorDiv(Math.addExact(time, offsets(zone, time, 0).min), MICROS_PER_DAY)

    override protected def highestFor(time: Long): Long =
      Math.floorDiv(Math.addExact(time, offsets(zone, time, 0).max), MICROS_PER_DAY)
  }

  /** A timestamp cut down to a unit of at most this length, on a clock that may be reset. */
  case class TimeTruncated(micros: Long, zone: ZoneId) extends OrderKeeping {
    override protected def lowestFor(time: Long): Long = Math.subtractExact(time, swing(time))
    override protected def highestFor(time: Long): Long =
      Math.addExact(time, micros - 1 + swing(time))

    private def swing(time: Long) = {
      val all = offsets(zone, time, micros)
      all.max - all.min
    }
  }

  /** A date cut down to a unit of at most this many days. */
  case class DateTruncated(days: Int) extends OrderKeeping {
    override protected def lowestFor(day: Long): Long = day
    override protected def highestFor(day: Long): Long = Math.addExact(day, days - 1)
  }

  case object YearOf extends OrderKeeping {
    override protected def lowestFor(year: Long): Long =
      LocalDate.of(Math.toIntExact(year), 1, 1).toEpochDay
    override protected def highestFor(year: Long): Long =
      LocalDate.of(Math.toIntExact(year), 12, 31).toEpochDay
  }

  /** All that a zone's offset is, from two days before a stretch of time until two days after. */
  private def offsets(zone: ZoneId, from: Long, length: Long): Seq[Long] = {
    def instant(after: Long): Instant = DateTimeUtils.microsToInstant(Math.addExact(from, after))
    val (rules, first, last) =
      (zone.getRules, instant(-2 * MICROS_PER_DAY), instant(length + 2 * MICROS_PER_DAY))
    val changes = Iterator
      .iterate(rules.nextTransition(first))(change => rules.nextTransition(change.getInstant))
      .takeWhile(change => change != null && !change.getInstant.isAfter(last))
    (rules.getOffset(first) +: changes.map(_.getOffsetAfter).toVector)
      .map(_.getTotalSeconds * MICROS_PER_SECOND)
  }
}
