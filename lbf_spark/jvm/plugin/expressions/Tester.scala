package lbfspark.plugin.expressions

import java.util.concurrent.ThreadLocalRandom
import java.util.function.{BooleanSupplier, LongPredicate, Supplier}

import org.apache.spark.TaskContext
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.lbf.Ticket
import org.apache.spark.sql.execution.metric.SQLMetric
import org.apache.spark.sql.types.DataType
import org.apache.spark.util.TaskCompletionListener

import lbfspark.{BlockBloom, Cmac, ExactSet}

/** One task's view of a filter. `contains()` tests the columns that `reader` was given. */
trait Membership {
  def reader: KeyReader = null
  def contains(key: Long): Boolean
  def contains(): Boolean = true
}

/** A filter as tasks receive it: a broadcast's handle and a ticket, never a key. */
trait Shipped extends Serializable {
  def open(kinds: Array[DataType]): Membership
}

case class ExactFilter(bitmaps: Broadcast[Array[Byte]]) extends Shipped {
  override def open(kinds: Array[DataType]): Membership = new Membership {
    private val file = Cmac.littleEndian(bitmaps.value)
    private val set = new ExactSet(file)
    override def contains(key: Long): Boolean = set.contains(file, key)
  }
}

case class KeyedFilter(words: Broadcast[Array[Long]], ticket: Ticket, spans: Array[Long]) extends Shipped {
  override def open(kinds: Array[DataType]): Membership = new Membership {
    private val table = words.value
    override val reader = new KeyDigester(kinds, ticket.redeem())
    override def contains(key: Long): Boolean = BlockBloom.contains(table, reader.digest(key)) && isInSpan(key)
    override def contains(): Boolean = BlockBloom.contains(table, reader.digest())
  }

  /** A scan skips only some of a key's rows outside the spans, so the probe must drop the rest. */
  private def isInSpan(key: Long) = {
    val at = java.util.Arrays.binarySearch(spans, key)
    at >= 0 || (-at - 1) % 2 == 1
  }
}

/** Counts rows in plain fields, and rests for a while when it rejects too few to pay. */
final class Tester(filter: Membership, mayRest: Boolean, tested: SQLMetric, kept: SQLMetric)
    extends LongPredicate with BooleanSupplier with Supplier[KeyReader] with TaskCompletionListener {
  private var seen, passed, resting = 0
  private var lastKey = 0L
  private var hasLast, lastAnswer = false

  override def get(): KeyReader = filter.reader

  override def test(key: Long): Boolean = isResting || {
    if (key != lastKey || !hasLast) { // Rows of one key often lie together.
      hasLast = true
      lastKey = key
      lastAnswer = filter.contains(key)
    }
    counted(lastAnswer)
  }

  override def getAsBoolean: Boolean =
    if (isResting) { filter.reader.clear(); true } else counted(filter.contains())

  private def isResting: Boolean = resting > 0 && { resting -= 1; true }

  private def counted(found: Boolean): Boolean = {
    passed += (if (found) 1 else 0)
    seen += 1
    if (seen == Tester.Window) {
      // For a random time, so that no crafted pattern of rows can keep it asleep.
      if (mayRest && passed > 0.9 * seen) resting = seen * ThreadLocalRandom.current.nextInt(8, 24)
      flush()
    }
    found
  }

  private def flush(): Unit = {
    tested += seen
    kept += passed
    seen = 0
    passed = 0
  }

  override def onTaskCompletion(context: TaskContext): Unit = flush()
}

object Tester {
  private final val Window = 4096
}

/** Makes each task's tester. */
case class Testers(filter: Shipped, kinds: Array[DataType], mayRest: Boolean, tested: SQLMetric, kept: SQLMetric)
    extends Supplier[Tester] {
  override def get(): Tester = {
    val tester = new Tester(filter.open(kinds), mayRest, tested, kept)
    TaskContext.get.addTaskCompletionListener(tester)
    tester
  }
}
