package lbfspark.plugin.filters

import java.math.BigInteger
import java.util.Arrays

import org.apache.spark.sql.types.Decimal
import org.apache.spark.unsafe.types.UTF8String

/**
 * Both ends are included. A value is a Long, as for a date or an unscaled decimal, or the bytes of
 * a text.
 */
case class Span(low: Any, high: Any) {
  def isOneValue: Boolean = Span.order.equiv(low, high)

  def meets(other: Span): Boolean =
    Span.order.lteq(low, other.high) && Span.order.lteq(other.low, high)

  def clippedTo(other: Span): Span =
    Span(Span.order.max(low, other.low), Span.order.min(high, other.high))
}

object Span {

  /** Spark's order, and that of Parquet's, ORC's and Iceberg's statistics. */
  object order extends Ordering[Any] {
    override def compare(left: Any, right: Any): Int = left match {
      case number: Long => java.lang.Long.compare(number, right.asInstanceOf[Long])
      case text =>
        Arrays.compareUnsigned(text.asInstanceOf[Array[Byte]], right.asInstanceOf[Array[Byte]])
    }
  }

  /** One of Spark's values as a span holds it. */
  def valueOf(value: Any, scale: => Int): Any = value match {
    case text: UTF8String => text.clone.getBytes // Spark reuses its own.
    case number: Decimal => clamped(number.toJavaBigDecimal.setScale(scale).unscaledValue)
    case number => number.asInstanceOf[Number].longValue
  }

  /** A number past 64 bits counts as the first or the last Long. */
  def clamped(number: BigInteger): Long =
    if (number.bitLength < 64) number.longValue
    else if (number.signum < 0) Long.MinValue
    else Long.MaxValue

  /** Rising, and with no overlap. */
  def union(spans: Seq[Span]): Vector[Span] =
    spans.sortBy(_.low)(order).foldLeft(Vector[Span]()) { (done, next) =>
      if (done.isEmpty || order.lt(done.last.high, next.low)) done :+ next
      else done.updated(done.size - 1, Span(done.last.low, order.max(done.last.high, next.high)))
    }

  /** At most `most` spans that hold these rising ones. Numbers keep their widest gaps. */
  def coarsened(spans: IndexedSeq[Span], most: Int): IndexedSeq[Span] =
    if (spans.size <= most) spans
    else {
      val starts: IndexedSeq[Int] = spans.head.low match {
        case _: Long =>
          def gap(at: Int) =
            spans(at).low.asInstanceOf[Long].toDouble - spans(at - 1).high.asInstanceOf[Long]
          val gaps = Array.tabulate(spans.size - 1)(at => gap(at + 1))
          Arrays.sort(gaps)
          val least = gaps(gaps.length - most + 1)
          val (wider, equal) =
            spans.indices.drop(1).filter(gap(_) >= least).partition(gap(_) > least)
          (0 +: (wider ++ equal)).take(most).sorted
        case _ => (0 until most).map(at => (at.toLong * spans.size / most).toInt)
      }
      starts.zip(starts.drop(1) :+ spans.size).map { case (first, next) =>
        Span(spans(first).low, spans(next - 1).high)
      }
    }
}
