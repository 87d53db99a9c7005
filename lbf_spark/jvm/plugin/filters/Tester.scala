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
trait KeyTestFactory extends Supplier[KeyTest] with Serializable {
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

/** Tests keys one at a time, and counts the verdicts, those of `Verdicts`' batches too. */
abstract class Tester(val filter: Membership) extends KeyTest {
  private var lastKey = 0L
  private var hasLast, lastAnswer = false

  /** Whether the next row passes untested. */
  def isResting: Boolean

  /** Each gives the row's verdict. `slot` is its key's position in the last batch. */
  def counted(found: Boolean): Boolean
  def countedInBatch(found: Boolean, slot: Int): Boolean
  def countedNull(): Boolean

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
}

/**
 * A join's tester, which leaves NULLs to the join. With `rests`, it stops testing for a while after
 * each `window` of rows in which it rejected too few.
 */
final class JoinTester(filter: Membership, rests: Option[Rests], counts: RowCounts, window: Int)
    extends Tester(filter) {
  private var seen, passed, resting, rested = 0

  override def isResting: Boolean = resting > 0 && { resting -= 1; rested += 1; true }
  override def countedNull(): Boolean = true
  override def countedInBatch(found: Boolean, slot: Int): Boolean = counted(found)

  override def counted(found: Boolean): Boolean = {
    passed += (if (found) 1 else 0)
    seen += 1
    if (seen == window) endWindow()
    found
  }

  private def endWindow(): Unit = {
    if (rests.nonEmpty && passed > JoinTester.MostPassing * seen) resting = seen * rests.get.next()
    flush()
  }

  private def flush(): Unit = {
    counts.tested += seen
    counts.kept += passed
    counts.rested += rested
    rested = 0
    seen = 0
    passed = 0
  }

  override def onTaskCompletion(context: TaskContext): Unit = flush()
}

object JoinTester {
  private final val MostPassing = 0.9
}

/** `rested` counts the rows that passed untested. */
case class RowCounts(tested: SQLMetric, kept: SQLMetric, rested: SQLMetric)

case class JoinTesters(
    filter: JoinFilter,
    kinds: Array[DataType],
    resting: Option[Ticket],
    counts: RowCounts,
    window: Int)
    extends KeyTestFactory {
  override protected def open(task: TaskContext): Tester =
    new JoinTester(
      filter.open(kinds),
      resting.map(ticket => new Rests(ticket.redeem(), task.partitionId)),
      counts,
      window)
}
