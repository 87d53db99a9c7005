package lbfspark.plugin.execution

import java.util.{Arrays, UUID}

import org.apache.spark.TaskContext
import org.apache.spark.lbf.{Address, Desk}

import lbfspark.plugin.filters._

/** Makes the collectors of one execution of a source. */
final class Collectors(@transient val gathering: Gathering) extends KeyTests {
  // The task's closure holds `gathering`, so that it answers for as long as the task can be run
  // again.
  private val address = Desk.open(gathering)
  private val building = gathering.building
  private val run = UUID.randomUUID.toString
  gathering.sourceStarts()

  override protected def open(task: TaskContext): KeyTest =
    new Collector(address, run, building, task)
}

/**
 * A task's side of a `Gathering`: it passes every row, and sends on its key or its key's digest.
 */
private final class Collector(driver: Address, run: String, building: Building, task: TaskContext)
    extends KeyTest {
  import Collector._

  private val digester = if (building.isInteger) null else new NotingDigester(building)
  // A slot holds the last key that fell in it. Unlike a hash set, this can't be made slow by
  // crafted keys.
  private val recent = new Array[Long](1 << RecentBits)
  private var hasSeenZero = false
  private var chunk = new Array[Long](FirstChunk)
  private var used = 0
  private var isWanted, wereAllTested = true
  private var unsent = 0L

  override def get(): KeyReader = digester

  override def getAsBoolean: Boolean = {
    digester.queue()
    if (digester.queued == Keys.Batch) takeDigests()
    true
  }

  private def takeDigests(): Unit = {
    val (count, digests) = (digester.queued, digester.digestQueued())
    for (at <- 0 until count) test(digests(at))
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

  private def add(key: Long): Unit = {
    chunk(used) = key
    used += 1
    if (used == FullChunk) send()
    else if (used == chunk.length) chunk = Arrays.copyOf(chunk, 2 * used)
  }

  private def send(): Unit = {
    val keys = Arrays.copyOf(chunk, used)
    used = 0
    val reply = ask((keys, task.numPartitions))
    isWanted = reply != Gathering.SendNoMore
    wereAllTested &= reply == Gathering.Tested
  }

  /** An error here fails the task, so Spark never uses its output. */
  override def onTaskCompletion(task: TaskContext): Unit = if (!task.isFailed) {
    if (digester != null) {
      takeDigests()
      if (building.skipping.nonEmpty) ask(digester.summaries)
    }
    if (used > 0) send()
    ask((run, task.partitionId, task.numPartitions, unsent, wereAllTested))
  }

  private def ask(question: Any): Any = driver.ask(question) match {
    case Gathering.Changed =>
      throw new IllegalStateException(
        "lbf-spark error: A side of a join gave other keys when Spark computed it again, and " +
          "the other side is already filtered by the first ones. Make the DataFrame again and " +
          "rerun it. To rule this out, checkpoint that side.")
    case Gathering.Untested =>
      throw new IllegalStateException(
        "lbf-spark error: This attempt outlasted its stage, so its output is discarded.")
    case reply => reply
  }
}

/** Also notes the values of the columns that a scan can skip by. */
private final class NotingDigester(building: Building)
    extends KeyDigester(building.kinds, building.ticket.redeem()) {
  private val values =
    Array.tabulate(building.kinds.length)(at => if (building.skipping(at)) new Values else null)

  def summaries: Map[Int, Values.Summary] =
    building.skipping.map(at => at -> values(at).summary).toMap

  override def accept(value: Long): Unit = {
    if (values(column) != null) values(column).add(value)
    super.accept(value)
  }

  override def accept(value: AnyRef): Unit = {
    if (values(column) != null)
      values(column).add(Values.of(value, Keys.scaleOf(building.kinds(column))))
    super.accept(value)
  }
}

private object Collector {
  private final val RecentBits = 12
  private final val Scatter = 0x9e3779b97f4a7c15L // 2^64 over the golden ratio
  private final val FirstChunk = 1 << 10
  private final val FullChunk = 1 << 15
}
