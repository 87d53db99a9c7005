package lbfspark.plugin.gathering

import java.util.{Arrays, UUID}

import scala.collection.mutable
import scala.util.Try

import org.apache.spark.{SparkContext, TaskContext}
import org.apache.spark.lbf.DriverEndpointRef
import org.apache.spark.sql.types.DataType
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.plugin.filters._
import lbfspark.plugin.indexes.KeyLocators
import lbfspark.plugin.reasons.{MakingFailed, StoredFilterLacksKey}

/**
 * Makes the reporters of one execution of a build side. The RDD holds this, and this holds the
 * coordinator, which therefore answers for as long as a task can be run again.
 */
final class KeyReporters(
    @transient val coordinator: FilterCoordinator,
    kinds: Array[DataType],
    @transient context: SparkContext)
    extends KeyTestFactory {
  private val driver = coordinator.reference
  private val run = UUID.randomUUID.toString
  private val keysPerMessage = coordinator.keysPerMessage
  private val reporterFor = coordinator.origin.reporters(context, kinds)
  coordinator.buildSideStarts()

  def forPartition(partition: Int, partitions: Int): KeyReporter =
    reporterFor(
      DriverLink(
        driver,
        Attempt(UUID.randomUUID.toString, run, partition, partitions),
        keysPerMessage))

  /** For generated code, which never reports an end. So the partition's number has no effect. */
  override protected def open(task: TaskContext): KeyTest =
    forPartition(task.partitionId, task.numPartitions)
}

/** How one attempt reaches the coordinator. */
case class DriverLink(
    driver: DriverEndpointRef[Message, Reply],
    attempt: Attempt,
    keysPerMessage: Int)

/** A build-side task's part in a `Gathering`. It lets every row go on. */
abstract class KeyReporter(link: DriverLink) extends KeyTest {
  protected val attempt: Attempt = link.attempt
  protected val keysPerMessage: Int = link.keysPerMessage
  private val driver = link.driver
  private var hasEnded = false

  /** Reports what is still held, and gives the number of keys that were only counted. */
  protected def flush(): Long

  final def isActive: Boolean = !hasEnded

  /** To be called only when the partition's iterator has no more rows. */
  final def reachedEnd(): Unit = if (!hasEnded) {
    tell(Message.ReachedEnd(attempt, flush()))
    hasEnded = true
  }

  /** The task goes on with no filter, unless the filter is in use already. */
  final def giveUp(error: Throwable): Unit = {
    hasEnded = true
    if (driver.ask(Message.KeyLost(MakingFailed(error.toString))) == Reply.Rejected) throw error
  }

  /** An error here fails the task, so Spark never uses its output. */
  final override def onTaskCompletion(task: TaskContext): Unit =
    if (!hasEnded && task.isFailed) Try(tell(Message.Failed(attempt)))
    else if (!hasEnded) {
      flush()
      tell(Message.StoppedEarly)
    }

  protected final def tell(message: Message): Reply = driver.ask(message) match {
    case Reply.Rejected =>
      throw new IllegalStateException(
        "lbf-spark error: A side of a join gave other keys when Spark computed it again, and " +
          "the other side is already filtered by the first ones. Make the DataFrame again and " +
          "rerun it. To rule this out, checkpoint that side.")
    case reply => reply
  }
}

/** Tests each key against a stored filter, as the probe side will, and reports the first miss. */
private final class KeyChecker(
    link: DriverLink,
    filter: JoinFilter,
    kinds: Array[DataType],
    skipping: Set[Int])
    extends KeyReporter(link) {
  private lazy val members = filter.open(kinds)
  private val domain = filter.domain(0)
  private var hasMissed = false
  private val values = new ColumnValues(kinds, skipping)

  private lazy val reader = new KeyReader(kinds) {
    override protected def putLong(value: Long): Unit = {
      values.note(column, value)
      members.reader.accept(value)
    }

    override protected def putBytes(value: UTF8String): Unit = () // `accept` has passed it on.

    override def accept(value: AnyRef): Unit = {
      values.note(column, value)
      members.reader.accept(value)
      column += 1
    }
  }

  override def get(): KeyReader = reader

  override def getAsBoolean: Boolean = {
    reader.clear()
    checked(members.contains())
  }

  override def test(key: Long): Boolean = {
    values.note(0, key)
    checked(members.contains(key) && (domain.isEmpty || domain.get.holds(key)))
  }

  override protected def flush(): Long = {
    if (skipping.nonEmpty) tell(Message.Values(attempt, values.summaries))
    0
  }

  private def checked(isHeld: Boolean): Boolean = {
    if (!isHeld && !hasMissed) {
      tell(Message.KeyLost(StoredFilterLacksKey()))
      hasMissed = true
    }
    true
  }
}

/** Sends the driver where an index would hold each key. */
private final class LocationSender(link: DriverLink, locators: KeyLocators, kinds: Array[DataType])
    extends KeyReporter(link) {
  private lazy val locator = locators.open(kinds)
  private val held = mutable.ArrayBuffer[Array[Long]]()
  private var isWanted = true
  private var unsent, checksum = 0L

  override def get(): KeyReader = locator

  override def test(key: Long): Boolean = {
    locator.accept(key)
    getAsBoolean
  }

  override def getAsBoolean: Boolean = {
    locator.queue()
    if (locator.queued == Keys.Batch) {
      held += locator.locateQueued()
      if (2 * Keys.Batch * held.size >= keysPerMessage) send()
    }
    true
  }

  override protected def flush(): Long = {
    if (locator.queued > 0) held += locator.locateQueued()
    if (held.nonEmpty) send()
    tell(Message.Checksum(attempt, checksum))
    unsent
  }

  private def send(): Unit = {
    val locations = Array.concat(held.toSeq: _*)
    for (at <- locations.indices by 2) checksum += locations(at)
    if (isWanted) isWanted = tell(Message.Keys(attempt, locations)) == Reply.Continue
    else unsent += locations.length
    held.clear()
  }
}

/** Sends the driver each key, or its digest. */
private final class KeySender(link: DriverLink, builder: FilterBuilder) extends KeyReporter(link) {
  import KeySender._

  private lazy val digester = new SummarisingDigester(builder)
  // A slot holds the last key that fell in it. Unlike a hash set, this can't be made slow by
  // crafted keys.
  private val recent = new Array[Long](1 << RecentBits)
  private var hasSeenZero = false
  private var chunk = new Array[Long](FirstChunk.min(keysPerMessage))
  private var used = 0
  private var isWanted = true
  private var unsent = 0L

  override def get(): KeyReader = digester

  override def getAsBoolean: Boolean = {
    digester.queue()
    if (digester.queued == Keys.Batch) takeDigests()
    true
  }

  override def test(key: Long): Boolean = {
    val slot = (key * Scatter >>> (64 - RecentBits)).toInt
    if (recent(slot) != key || key == 0 && !hasSeenZero) { // An empty slot holds zero too.
      recent(slot) = key
      hasSeenZero |= key == 0
      if (isWanted) add(key) else unsent += 1
    }
    true
  }

  override protected def flush(): Long = {
    if (!builder.isInteger) {
      takeDigests()
      if (builder.skipping.nonEmpty) tell(Message.Values(attempt, digester.summaries))
    }
    if (used > 0) send()
    unsent
  }

  private def takeDigests(): Unit = {
    val (count, digests) = (digester.queued, digester.digestQueued())
    for (at <- 0 until count) test(digests(at))
  }

  private def add(key: Long): Unit = {
    chunk(used) = key
    used += 1
    if (used == keysPerMessage) send()
    else if (used == chunk.length) chunk = Arrays.copyOf(chunk, 2 * used)
  }

  private def send(): Unit = {
    isWanted = tell(Message.Keys(attempt, Arrays.copyOf(chunk, used))) == Reply.Continue
    used = 0
  }
}

private object KeySender {
  private final val RecentBits = 12
  private final val Scatter = 0x9e3779b97f4a7c15L // 2^64 over the golden ratio
  private final val FirstChunk = 1 << 10
}

/** Also notes the values of the columns that a scan can skip by. */
private final class SummarisingDigester(builder: FilterBuilder)
    extends KeyDigester(builder.kinds, builder.ticket.redeem()) {
  private val values = new ColumnValues(builder.kinds, builder.skipping)

  def summaries: Map[Int, ValueSummary] = values.summaries

  override def accept(value: Long): Unit = {
    values.note(column, value)
    super.accept(value)
  }

  override def accept(value: AnyRef): Unit = {
    values.note(column, value)
    super.accept(value)
  }
}

/** What one task has seen in the key's columns at these positions. */
private final class ColumnValues(kinds: Array[DataType], positions: Set[Int]) {
  private val values: Array[ValueSummary] =
    Array.tabulate(kinds.length)(at => if (positions(at)) ValueSummary.empty else null)

  def summaries: Map[Int, ValueSummary] = positions.map(at => at -> values(at)).toMap

  def note(at: Int, value: Long): Unit = if (values(at) != null) values(at) += value

  def note(at: Int, value: AnyRef): Unit =
    if (values(at) != null) values(at) += Span.valueOf(value, Keys.scaleOf(kinds(at)))
}
