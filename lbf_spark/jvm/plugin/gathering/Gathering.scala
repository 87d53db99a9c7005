package lbfspark.plugin.gathering

import lbfspark.plugin.filters.ValueSummary
import lbfspark.plugin.gathering.Message._
import lbfspark.plugin.gathering.Reply._
import lbfspark.plugin.reasons._

/**
 * The life of one filter, as a state machine. It starts as `Collecting`, and ends as `Published` or
 * `Abandoned`. It has no clock, thread or Spark in it: `FilterCoordinator` feeds it events.
 *
 * The guarantee, for any order of events: a filter is published only after each partition of the
 * build side was read to its end, and it holds every key of every attempt that is not `Rejected`.
 */
sealed trait Gathering {
  def receive(message: Message): (Gathering, Reply)
}

/** Past `onDriver` keys the filter is made from the shuffle, and past `worthwhile` not at all. */
case class KeyLimits(onDriver: Long, worthwhile: Long, fitsInMemory: Long => Boolean)

object KeyLimits {
  def onlyOnDriver(keys: Long): KeyLimits = KeyLimits(keys, Long.MaxValue, _ => true)
}

/** `underWay` has the attempts that have reported something, and have not ended. */
case class Collecting(
    limits: KeyLimits,
    chunks: Vector[Array[Long]] = Vector.empty,
    keysSent: Long = 0,
    keysUnsent: Long = 0,
    columns: Map[Int, ValueSummary] = Map.empty,
    checksums: Set[Long] = Set.empty,
    runs: Map[String, RunProgress] = Map.empty,
    underWay: Set[String] = Set.empty)
    extends Gathering {

  def keyCount: Long = keysSent + keysUnsent

  def holdsEveryKey: Boolean = keysSent <= limits.onDriver

  def isReadToEnd: Boolean = runs.nonEmpty && runs.values.forall(_.isComplete)

  /** With two attempts at a partition, there is no telling whose rows the shuffle holds. */
  def isWrittenOnce: Boolean =
    runs.size == 1 && runs.values.forall(!_.hasRepeats) && underWay.isEmpty

  override def receive(message: Message): (Gathering, Reply) = {
    val next = message match {
      case Keys(attempt, keys) =>
        val count = keysSent + keys.length
        val kept = if (count <= limits.onDriver) chunks :+ keys else Vector.empty
        copy(chunks = kept, keysSent = count, underWay = underWay + attempt.id).withinLimits
      case Values(attempt, more) =>
        val merged = more.map { case (position, values) =>
          position -> columns.get(position).fold(values)(_.merge(values))
        }
        copy(columns = columns ++ merged, underWay = underWay + attempt.id)
      case Checksum(attempt, sum) =>
        copy(checksums = checksums + sum, underWay = underWay + attempt.id)
      case ReachedEnd(attempt, unsent) =>
        val run = runs.getOrElse(attempt.run, RunProgress(attempt.partitions))
        copy(
          keysUnsent = keysUnsent + unsent,
          runs = runs.updated(attempt.run, run.ended(attempt.partition)),
          underWay = underWay - attempt.id).withinLimits
      case Failed(attempt) => copy(underWay = underWay - attempt.id)
      case StoppedEarly => Abandoned(BuildSideReadInPart())
      case KeyLost(reason) => Abandoned(reason)
    }
    next match {
      case collecting: Collecting if collecting.holdsEveryKey => next -> Continue
      case _ => next -> StopSending
    }
  }

  /** `filter` was made from this very state's `chunks` and `columns`. */
  def publishFromDriver(filter: PublishedFilter): Gathering =
    if (isReadToEnd && holdsEveryKey) Published(filter) else Abandoned(BuildSideNotRead())

  /** `filter` was made from the shuffle. Events may have come while that job ran. */
  def publishFromShuffle(filter: PublishedFilter): Gathering =
    if (isReadToEnd && isWrittenOnce) Published(filter) else Abandoned(BuildSideComputedTwice())

  private def withinLimits: Gathering =
    if (keyCount > limits.worthwhile) Abandoned(MoreKeysThanRows())
    else if (!holdsEveryKey && !limits.fitsInMemory(keyCount)) Abandoned(OverMemoryLimit())
    else this
}

/** Which partitions of one execution of the build side were read to their end. */
case class RunProgress(partitions: Int, done: Set[Int] = Set.empty, hasRepeats: Boolean = false) {
  def isComplete: Boolean = done.size == partitions

  def ended(partition: Int): RunProgress =
    copy(done = done + partition, hasRepeats = hasRepeats || done(partition))
}

trait PublishedFilter {
  def holdsKeys(keys: Array[Long]): Boolean
  def holdsValues(columns: Map[Int, ValueSummary]): Boolean

  /** `holdsKeys` may leave its verdict to this, which comes before the attempt ends. */
  def holdsChecksum(sum: Long): Boolean = true
}

/** Keys that come now, as from a lost shuffle that is computed again, are tested. */
case class Published(filter: PublishedFilter) extends Gathering {
  override def receive(message: Message): (Gathering, Reply) = {
    val isHeld = message match {
      case Keys(_, keys) => filter.holdsKeys(keys)
      case Values(_, columns) => filter.holdsValues(columns)
      case Checksum(_, sum) => filter.holdsChecksum(sum)
      case _: KeyLost => false
      case _: ReachedEnd | _: Failed | StoppedEarly => true
    }
    this -> (if (isHeld) Continue else Rejected)
  }
}

/** Every row passes, so no key matters any more. */
case class Abandoned(reason: Reason) extends Gathering {
  override def receive(message: Message): (Gathering, Reply) = this -> StopSending
}
