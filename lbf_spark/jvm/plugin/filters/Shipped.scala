package lbfspark.plugin.filters

import org.apache.spark.SparkContext
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.types.DataType

import lbfspark.common.Buffers
import lbfspark.tables.{BlockBloom, ExactSet}

/** One task's view of a filter. `contains()` tests the columns that `reader` was given. */
trait Membership {
  def reader: KeyReader = null
  def contains(key: Long): Boolean
  def contains(): Boolean = true
}

/** A filter as tasks receive it: its table and a ticket, never a key. */
trait Shipped extends Serializable {
  def open(kinds: Array[DataType]): Membership
}

/** With no `filter`, every row passes and `kind` says why. `spans`, if known, hold every key. */
case class Outcome(
    kind: String,
    filter: Option[Shipped] = None,
    bytes: Long = 0,
    spans: Seq[(Long, Long)] = Nil)

object Outcome {
  def passesAll(why: String): Outcome = Outcome(s"passes every row: $why")
}

/** Where a probe's filter comes from. Every copy of a plan node shares one. */
trait Supply extends Serializable {
  def outcome(context: SparkContext): Outcome
}

/** A filter's bits. A small table travels with its tasks, which is quicker than a broadcast. */
case class Table[A](held: Either[A, Broadcast[A]]) {
  def value: A = held.fold(identity, _.value)
}

object Table {
  private val MostBytesInATask = 64 << 10

  def of[A: scala.reflect.ClassTag](context: SparkContext, value: A, bytes: Long): Table[A] =
    Table(if (bytes <= MostBytesInATask) Left(value) else Right(context.broadcast(value)))
}

case class ExactFilter(bitmaps: Table[Array[Byte]]) extends Shipped {
  override def open(kinds: Array[DataType]): Membership = new Membership {
    private val file = Buffers.littleEndian(bitmaps.value)
    private val set = new ExactSet(file)
    override def contains(key: Long): Boolean = set.contains(file, key)
  }
}

/** `bounds` are the ends of the spans that a scan may skip by, rising; or none. */
case class KeyedFilter(words: Table[Array[Long]], ticket: Ticket, bounds: Array[Long])
    extends Shipped {
  override def open(kinds: Array[DataType]): Membership = new Membership {
    private val table = words.value
    override val reader = new KeyDigester(kinds, ticket.redeem())
    override def contains(key: Long): Boolean =
      BlockBloom.contains(table, reader.digest(key)) && isInSpan(key)
    override def contains(): Boolean = BlockBloom.contains(table, reader.digest())
  }

  /** A scan skips only some of a key's rows outside the spans, so the probe must drop the rest. */
  private def isInSpan(key: Long) = bounds.isEmpty || {
    val at = java.util.Arrays.binarySearch(bounds, key)
    at >= 0 || (-at - 1) % 2 == 1
  }
}
