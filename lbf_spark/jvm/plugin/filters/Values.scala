package lbfspark.plugin.filters

import scala.collection.mutable

import org.apache.spark.SparkContext
import org.apache.spark.sql.types.Decimal
import org.apache.spark.unsafe.types.UTF8String

/**
 * Gathers the `Domain` of one column, for keys that reach the driver only as digests. It lists the
 * values, or once they are too many keeps the lowest and the highest.
 */
final class Values {
  private val listed = mutable.ArrayBuffer[Any]()
  private var bytes = 0L
  private var lowest, highest: Any = null
  private var isListing = true

  def add(value: Any): Unit = {
    if (lowest == null || Span.order.lt(value, lowest)) lowest = value
    if (highest == null || Span.order.gt(value, highest)) highest = value
    if (isListing) {
      listed += value
      bytes += Values.BytesEach + (value match {
        case text: Array[Byte] => text.length; case _ => 0
      })
      if (bytes > Values.MostBytes) stopListing()
    }
  }

  private def stopListing(): Unit = {
    isListing = false
    listed.clear()
  }

  /** Whether every value is listed, and then those or else the two ends. */
  def summary: Values.Summary =
    (isListing, if (isListing) listed.toArray else Array(lowest, highest))

  def merge(other: Values.Summary): Unit = {
    if (!other._1) stopListing()
    other._2.foreach(add)
  }

  def toDomain(context: SparkContext): Domain =
    if (isListing && lowest.isInstanceOf[Long])
      Domain.ofNumbers(context, listed.map(_.asInstanceOf[Long]).toArray)
    else Domain.of(context, Span.union(Values.spansOf(summary)))
}

object Values {
  type Summary = (Boolean, Array[Any])

  private val BytesEach = 32
  private val MostBytes = 1 << 20

  def spansOf(summary: Summary): Seq[Span] = summary match {
    case (true, listed) => listed.toVector.map(value => Span(value, value))
    case (_, ends) => Seq(Span(ends(0), ends(1)))
  }

  /** One of Spark's values as a `Span` has it. A decimal past 64 bits counts as the last Long. */
  def of(value: Any, scale: => Int): Any = value match {
    case text: UTF8String => text.clone.getBytes // Spark reuses its own.
    case number: Decimal => clamped(number.toJavaBigDecimal.setScale(scale).unscaledValue)
    case number => number.asInstanceOf[Number].longValue
  }

  def clamped(number: java.math.BigInteger): Long =
    if (number.bitLength < 64) number.longValue
    else if (number.signum < 0) Long.MinValue
    else Long.MaxValue
}
