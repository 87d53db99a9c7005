package lbfspark.plugin.filters

import org.apache.spark.sql.types._
import org.apache.spark.unsafe.types.UTF8String

/**
 * How a build side's row bounds a probe side's `column`. The row gives one value for each end that
 * is there. Each value is compared with a function of the column, listed from the outside in.
 */
case class RangeEnds(
    low: Option[Seq[OrderKeeping]],
    high: Option[Seq[OrderKeeping]],
    column: DataType) {

  /** The ends of the column's type. A bound at or past one leaves the range open on that side. */
  private val (least, most) = column match {
    case number: DecimalType if number.precision <= Decimal.MAX_LONG_DIGITS =>
      val limit = BigInt(10).pow(number.precision).toLong - 1
      (-limit, limit)
    case ByteType | ShortType | IntegerType | DateType =>
      val limit = (1L << (8 * column.defaultSize - 1)) - 1
      (-limit - 1, limit)
    case _ => (Long.MinValue, Long.MaxValue)
  }

  /** Holds every value of the column that can match the row. None if there is no such value. */
  def spanOf(values: Array[Long]): Option[Span] = {
    val from = low.fold(least)(_.foldLeft(values.head)((bound, step) => step.lowest(bound)))
    val to = high.fold(most)(_.foldLeft(values.last)((bound, step) => step.highest(bound)))
    if (from > to || from > most || to < least) None
    else
      Some(Span(if (from <= least) Long.MinValue else from, if (to >= most) Long.MaxValue else to))
  }
}

/** Passes the values of one column that lie in these ranges. */
case class RangeFilter(ranges: ColumnDomain) extends JoinFilter {
  override def kind: String = "ranges"
  override def bytes: Long = 16L * ranges.size
  override def domain(position: Int): Option[ColumnDomain] = Some(ranges)

  override def open(kinds: Array[DataType]): Membership = new PassingAll(kinds) {
    override val reader: NumberReader = new NumberReader(kinds)
    private val found = new Array[Boolean](Keys.Batch)

    override def gainsFromBatches: Boolean = Keys.areOneInteger(kinds)
    override def hashesKeys: Boolean = false
    override def contains(key: Long): Boolean = ranges.holds(key)
    override def contains(): Boolean = ranges.holds(reader.taken()(0))
    override def containsAll(keys: Array[Long], count: Int): Array[Boolean] = {
      var at = 0
      while (at < count) { found(at) = ranges.holds(keys(at)); at += 1 }
      found
    }
  }
}

/** Takes integers and decimals, as a `Span` holds them. */
final class NumberReader(kinds: Array[DataType]) extends KeyReader(kinds) {
  private val values = new Array[Long](kinds.length)

  override protected def putLong(value: Long): Unit = values(column) = value
  override protected def putBytes(value: UTF8String): Unit = ()

  override def accept(value: AnyRef): Unit =
    accept(Span.valueOf(value, Keys.scaleOf(kinds(column))).asInstanceOf[Long])

  /** The next key overwrites them. */
  def taken(): Array[Long] = {
    clear()
    values
  }
}
