package lbfspark.plugin.gathering

import java.util.{Arrays, UUID}

import scala.util.Try

import org.apache.spark.{SparkContext, TaskContext}
import org.apache.spark.lbf.DriverEndpointRef
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.filters._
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
  private val origin: Either[FilterBuilder, JoinFilter] = coordinator.origin match {
    case FilterOrigin.InQuery(builder) => Left(builder)
    case FilterOrigin.Stored(ship) => Right(ship(context))
  }
  coordinator.buildSideStarts()

  def forPartition(partition: Int, partitions: Int): KeyReporter = {
    val attempt = Attempt(UUID.randomUUID.toString, run, partition, partitions)
    origin.fold(
      new KeySender(driver, attempt, _, keysPerMessage),
      new KeyChecker(driver, attempt, _, kinds))
  }

  /** For generated code, which never reports an end. So the partition's number has no effect. */
  override protected def open(task: TaskContext): KeyTest =
    forPartition(task.partitionId, task.numPartitions)
}

/** A build-side task's part in a `Gathering`. It lets every row go on. */
sealed abstract class KeyReporter(driver: DriverEndpointRef[Message, Reply], attempt: Attempt)
    extends KeyTest {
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
    driver: DriverEndpointRef[Message, Reply],
    attempt: Attempt,
    filter: JoinFilter,
    kinds: Array[DataType])
    extends KeyReporter(driver, attempt) {
  private lazy val members = filter.open(kinds)
  private val domain = filter.domain(0)
  private var hasMissed = false

  override def get(): KeyReader = members.reader
  override def getAsBoolean: Boolean = checked(members.contains())
  override def test(key: Long): Boolean =
    checked(members.contains(key) && (domain.isEmpty || domain.get.holds(key)))
  override protected def flush(): Long = 0

  private def checked(isHeld: Boolean): Boolean = {
    if (!isHeld && !hasMissed) {
      tell(Message.KeyLost(StoredFilterLacksKey()))
      hasMissed = true
    }
    true
  }
}

/** Sends the driver each key, or its digest. */
private final class KeySender(
    driver: DriverEndpointRef[Message, Reply],
    attempt: Attempt,
    builder: FilterBuilder,
    keysPerMessage: Int)
    extends KeyReporter(driver, attempt) {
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
  private val values: Array[ValueSummary] =
    Array.tabulate(builder.kinds.length)(at =>
      if (builder.skipping(at)) ValueSummary.empty else null)

  def summaries: Map[Int, ValueSummary] = builder.skipping.map(at => at -> values(at)).toMap

  override def accept(value: Long): Unit = {
    if (values(column) != null) values(column) += value
    super.accept(value)
  }

  override def accept(value: AnyRef): Unit = {
    if (values(column) != null)
      values(column) += Span.valueOf(value, Keys.scaleOf(builder.kinds(column)))
    super.accept(value)
  }
}
