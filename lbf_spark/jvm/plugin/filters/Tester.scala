package lbfspark.plugin.filters

import java.util.function.{BooleanSupplier, LongPredicate, Supplier}

import org.apache.spark.TaskContext
import org.apache.spark.sql.execution.metric.SQLMetric
import org.apache.spark.sql.types.DataType
import org.apache.spark.util.TaskCompletionListener

import lbfspark.crypto.Cmac

/**
 * What a task does with each row's key; the answer is whether the row goes on. One integer goes to
 * `test`. Any other key goes column by column to the reader that `get` gives, and then
 * `getAsBoolean` is asked.
 */
abstract class KeyTest
    extends LongPredicate
    with BooleanSupplier
    with Supplier[KeyReader]
    with TaskCompletionListener

/** Travels to the executors, and makes each task's test. */
trait KeyTests extends Supplier[KeyTest] with Serializable {
  protected def open(task: TaskContext): KeyTest

  final override def get(): KeyTest = {
    val test = open(TaskContext.get)
    TaskContext.get.addTaskCompletionListener(test)
    test
  }
}

/**
 * For how many windows of rows a probe rests. The lengths are a PRF of the partition and a count,
 * so a retried task rests at the same rows, and no crafted pattern of rows can keep it asleep.
 */
final class Rests(key: Array[Byte], partition: Int) {
  private val Shortest = 8
  private val Choices = 16
  private val prf = new Cmac(key)
  private var taken = 0

  def next(): Int = {
    prf.ofLong(partition.toLong << 32 | taken)
    taken += 1
    Shortest + (prf.low & (Choices - 1)).toInt
  }
}

/**
 * Counts rows in plain fields, and with `rests` stops testing for a while when it rejects too few.
 */
final class Tester(val filter: Membership, rests: Option[Rests], tested: SQLMetric, kept: SQLMetric)
    extends KeyTest {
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
    if (isResting) { filter.reader.clear(); true }
    else counted(filter.contains())

  def isResting: Boolean = resting > 0 && { resting -= 1; true }

  def counted(found: Boolean): Boolean = {
    passed += (if (found) 1 else 0)
    seen += 1
    if (seen == Tester.Window) {
      if (rests.nonEmpty && passed > Tester.MostPassing * seen) resting = seen * rests.get.next()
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
  private final val MostPassing = 0.9
}

case class Testers(
    filter: Shipped,
    kinds: Array[DataType],
    resting: Option[Ticket],
    tested: SQLMetric,
    kept: SQLMetric)
    extends KeyTests {
  override protected def open(task: TaskContext): Tester =
    new Tester(
      filter.open(kinds),
      resting.map(ticket => new Rests(ticket.redeem(), task.partitionId)),
      tested,
      kept)
}
