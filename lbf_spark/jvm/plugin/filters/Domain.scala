package lbfspark.plugin.filters

import java.util.Arrays

import scala.collection.mutable

import org.apache.spark.SparkContext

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

/** Rising spans that hold every key's value in one column. `ends` has two values for each. */
final class Domain private (ends: Table[Array[_]]) extends Serializable {
  def size: Int = ends.value.length / 2

  def apply(at: Int): Span = Span(ends.value(2 * at), ends.value(2 * at + 1))

  def spans: IndexedSeq[Span] = (0 until size).map(apply)

  /** The numbers of the spans that have a value in common with this one. */
  def meeting(span: Span): Range =
    countWhile(at => Span.order.lt(apply(at).high, span.low)) until
      countWhile(at => Span.order.lteq(apply(at).low, span.high))

  /** Spans don't overlap, so only the first that meets this one can hold it. */
  def holds(span: Span): Boolean = meeting(span).headOption.exists { at =>
    Span.order.lteq(apply(at).low, span.low) && Span.order.lteq(span.high, apply(at).high)
  }

  /** The same for one number, and quick enough for each row. */
  def holds(key: Long): Boolean = {
    val at = Arrays.binarySearch(ends.value.asInstanceOf[Array[Long]], key)
    at >= 0 || (-at - 1) % 2 == 1
  }

  private def countWhile(isBefore: Int => Boolean): Int = {
    var (low, high) = (0, size)
    while (low < high) {
      val middle = (low + high) >>> 1
      if (isBefore(middle)) low = middle + 1 else high = middle
    }
    low
  }
}

object Domain {
  private val MostSpans = 1 << 15

  def of(context: SparkContext, rising: IndexedSeq[Span]): Domain = {
    val values = Span.coarsened(rising, MostSpans).flatMap(span => Seq(span.low, span.high))
    val texts = values.collect { case text: Array[Byte] => text }
    new Domain(
      if (texts.nonEmpty) Table.of[Array[_]](context, texts.toArray, texts.map(_.length + 16L).sum)
      else Table.of[Array[_]](context, values.map(_.asInstanceOf[Long]).toArray, 8L * values.size))
  }

  /** Each run of consecutive numbers is one span. It sorts `keys`. */
  def ofNumbers(context: SparkContext, keys: Array[Long]): Domain = {
    Arrays.sort(keys)
    val runs = mutable.ArrayBuffer[Span]()
    var first = 0
    for (at <- keys.indices
      if at == keys.length - 1 || keys(at + 1) != keys(at) && keys(at + 1) - 1 != keys(at)) {
      runs += Span(keys(first), keys(at))
      first = at + 1
    }
    of(context, runs.toVector)
  }

  /** From pairs of a lowest and a highest number, in any order. */
  def ofBounds(context: SparkContext, bounds: Array[Long]): Domain =
    of(context, Span.union(bounds.grouped(2).map(ends => Span(ends(0), ends(1))).toVector))
}
