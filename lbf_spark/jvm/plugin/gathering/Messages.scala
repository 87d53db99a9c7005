package lbfspark.plugin.gathering

import lbfspark.plugin.filters.ValueSummary
import lbfspark.plugin.reasons.Reason

/**
 * One reading of one partition of a build side. `run` tells apart executions of the whole side:
 * equal build sides share a filter, and Spark mostly runs them once, but not always.
 */
case class Attempt(id: String, run: String, partition: Int, partitions: Int)

/** What the build side's tasks tell the driver. */
sealed trait Message

object Message {

  /**
   * For an index, the keys' locations, and for ranges, their ends. Else their digests, unless the
   * key is one integer.
   */
  case class Keys(attempt: Attempt, keys: Array[Long]) extends Message

  /** By the column's position in the key. */
  case class Values(attempt: Attempt, columns: Map[Int, ValueSummary]) extends Message

  /** For an index: the sum of all the digests that an attempt has seen, sent or not. */
  case class Checksum(attempt: Attempt, sum: Long) extends Message

  /** Its rows ran out, and all of their keys are reported, or counted in `unsent`. */
  case class ReachedEnd(attempt: Attempt, unsent: Long) extends Message

  /** All the keys that it gave the join are reported, but there may be more rows. */
  case object StoppedEarly extends Message

  /** Spark discards its rows. */
  case class Failed(attempt: Attempt) extends Message

  /** It gave the join a key that it can't report. */
  case class KeyLost(reason: Reason) extends Message
}

sealed trait Reply

object Reply {
  case object Continue extends Reply

  /** The driver has no use for more keys, but still counts them. */
  case object StopSending extends Reply

  /** The filter is in use and may lack a key of this attempt, which must therefore fail. */
  case object Rejected extends Reply
}
