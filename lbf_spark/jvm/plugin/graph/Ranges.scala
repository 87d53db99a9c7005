package lbfspark.plugin.graph

import java.time.{ZoneId, ZoneOffset}

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.plans.logical.Join
import org.apache.spark.sql.catalyst.util.DateTimeConstants._
import org.apache.spark.sql.catalyst.util.DateTimeUtils
import org.apache.spark.sql.types._
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.plugin.filters.{Keys, OrderKeeping, RangeEnds}
import lbfspark.plugin.filters.OrderKeeping._

/** One end of a range: a build side's `value`, which is compared with `steps` of a column. */
private case class Bound(value: Expression, steps: Seq[OrderKeeping])

/** A join keeps only those rows of one side whose `column` lies between these bounds. */
private case class RangeCondition(column: Expression, low: Option[Bound], high: Option[Bound]) {
  def values: Seq[Expression] = (low ++ high).map(_.value).toSeq

  /** Further down the plan, the column may itself be a function of another. */
  def ends(there: Expression): RangeEnds = {
    val (stored, more) = Ranges.argumentOf(there)
    RangeEnds(low.map(_.steps ++ more), high.map(_.steps ++ more), stored.dataType)
  }
}

/**
 * Finds the ranges in a join's condition. `ts BETWEEN opened AND closed` is one, and so is `id >
 * loaded`. So is `to_date(ts) = day`, since a scan can skip by `ts` and not by its date.
 */
object Ranges extends PredicateHelper {

  /** Those on the columns of one input: 0 is the left, and 1 the right. */
  private[graph] def of(join: Join, side: Int): Seq[RangeCondition] = {
    def bound(key: Expression, value: Expression) = for {
      _ <- Some(()) if Safety.reads(key, join.children(side))
      if Safety.reads(value, join.children(1 - side)) && key.dataType == value.dataType
      if isNumber(key.dataType) && Safety.isKey(key) && Safety.isKey(value)
      (column, steps) = argumentOf(key)
    } yield column -> Bound(value, steps)
    // In each pair, the first is at most the second.
    val pairs = join.condition.toSeq.flatMap(splitConjunctivePredicates).flatMap {
      case less @ (_: LessThan | _: LessThanOrEqual) => Seq(less.children)
      case more @ (_: GreaterThan | _: GreaterThanOrEqual) => Seq(more.children.reverse)
      case equal: EqualTo if equal.children.exists(key => isComputed(key, join, side)) =>
        Seq(equal.children, equal.children.reverse)
      case _ => Nil
    }
    val lows = pairs.flatMap(pair => bound(pair(1), pair(0)))
    val highs = pairs.flatMap(pair => bound(pair(0), pair(1)))
    for (column <- ExpressionSet((lows ++ highs).map(_._1)).toSeq) yield {
      def first(bounds: Seq[(Expression, Bound)]) =
        bounds.find(_._1.semanticEquals(column)).map(_._2)
      RangeCondition(column, first(lows), first(highs))
    }
  }

  /** What a key is a function of, and the functions from the outside in. */
  def argumentOf(key: Expression): (Expression, Seq[OrderKeeping]) =
    lastStep(key).fold((key, Seq.empty[OrderKeeping])) { case (argument, step) =>
      val (column, inner) = argumentOf(argument)
      (column, step +: inner)
    }

  /** Whether a scan can skip by the key only through a range on its argument. */
  def needsARange(key: Expression): Boolean =
    Scans.columnOf(key).isEmpty && lastStep(key).nonEmpty

  /** A view may compute it, below the join. */
  private def isComputed(key: Expression, join: Join, side: Int) =
    Safety.reads(key, join.children(side)) && needsARange(Names.inlined(key, join.children(side)))

  private def isNumber(kind: DataType) = Keys.isInteger(kind) || kind.isInstanceOf[DecimalType]

  private def lastStep(key: Expression): Option[(Expression, OrderKeeping)] = key match {
    case cast: Cast => ofCast(cast).map(cast.child -> _)
    case Year(day) => Some(day -> YearOf)
    case TruncDate(day, TimeUnit(level)) => DaysIn.get(level).map(day -> DateTruncated(_))
    case cut @ TruncTimestamp(TimeUnit(level), time, _) =>
      val length = DaysIn.get(level).map(_ * MICROS_PER_DAY).orElse(MicrosIn.get(level))
      length.filter(_ => time.dataType == TimestampType).map(time -> TimeTruncated(_, cut.zoneId))
    case _ => None
  }

  private def ofCast(cast: Cast): Option[OrderKeeping] = {
    def zoneOf(time: DataType): ZoneId = if (time == TimestampType) cast.zoneId else ZoneOffset.UTC
    def scale(kind: DataType) = Some(kind).collect { case d: DecimalType => d.scale }.getOrElse(0)
    Some((cast.child.dataType, cast.dataType)).collect {
      case (time @ (TimestampType | TimestampNTZType), DateType) => DayOf(zoneOf(time))
      case (DateType, time @ (TimestampType | TimestampNTZType)) => StartOf(zoneOf(time))
      case (from, to) if Safety.widens(from, to) => Widened(0)
      case (from: NumericType, to: DecimalType)
          if isNumber(from) && Cast.canUpCast(from, to) &&
            to.scale - scale(from) <= Decimal.MAX_LONG_DIGITS =>
        Widened(to.scale - scale(from))
    }
  }

  private def level(unit: String) = DateTimeUtils.parseTruncLevel(UTF8String.fromString(unit))

  private val DaysIn =
    Map(level("week") -> 7, level("month") -> 31, level("quarter") -> 92, level("year") -> 366)

  private val MicrosIn = Map(
    level("second") -> MICROS_PER_SECOND,
    level("minute") -> MICROS_PER_MINUTE,
    level("hour") -> MICROS_PER_HOUR,
    level("day") -> MICROS_PER_DAY)

  private object TimeUnit {
    def unapply(unit: Expression): Option[Int] =
      Some(unit).collect { case Literal(name: UTF8String, _) => level(name.toString) }
  }
}
