package lbfspark.plugin.filters

import scala.reflect.ClassTag
import scala.util.control.NonFatal

import org.apache.spark.SparkContext
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.reasons.{MakingFailed, Reason}
import lbfspark.plugin.shims.Cancelled

/**
 * What the probe side knows of the build side's keys. It answers for rows, through `open`, and for
 * statistics, through `domain`. It travels in tasks, so it holds a ticket and never a secret key.
 */
trait JoinFilter extends Serializable {

  /** For `lbf.explain`. */
  def kind: String

  def bytes: Long

  /** One task's means to test keys of these types. */
  def open(kinds: Array[DataType]): Membership

  /** The values that the key's column at this position can have, if they are known. */
  def domain(position: Int): Option[ColumnDomain]
}

/** Stands in where no filter could be made. */
case class PassAll(reason: Reason) extends JoinFilter {
  override def kind: String = s"passes every row: ${reason.cause}"
  override def bytes: Long = 0
  override def open(kinds: Array[DataType]): Membership = new PassingAll(kinds)
  override def domain(position: Int): Option[ColumnDomain] = None
}

object PassAll {
  def ifFails(make: => Option[JoinFilter]): Option[JoinFilter] =
    try make
    catch {
      case cancel @ Cancelled() => throw cancel
      case error @ (NonFatal(_) | _: LinkageError | _: OutOfMemoryError) =>
        Some(PassAll(MakingFailed(error.toString)))
    }
}

/** Bitmaps, for a key of one integer whose values lie close together. */
case class ExactFilter(bitmaps: Payload[Array[Byte]], domains: Map[Int, ColumnDomain])
    extends JoinFilter {
  override def kind: String = "exact"
  override def bytes: Long = bitmaps.bytes
  override def open(kinds: Array[DataType]): Membership = new ExactMembership(bitmaps.value, kinds)
  override def domain(position: Int): Option[ColumnDomain] = domains.get(position)
}

/** A Bloom filter whose hash is AES-CMAC, under the key that `ticket` names. */
case class KeyedFilter(
    words: Payload[Array[Long]],
    ticket: Ticket,
    domains: Map[Int, ColumnDomain],
    isMadeOnExecutors: Boolean)
    extends JoinFilter {
  override def kind: String = "keyed"
  override def bytes: Long = words.bytes
  override def open(kinds: Array[DataType]): Membership =
    new KeyedMembership(words.value, new KeyDigester(kinds, ticket.redeem()), domain(0))
  override def domain(position: Int): Option[ColumnDomain] = domains.get(position)
}

/** A stored filter, with what this query's build side showed of its keys' values. */
case class WithDomains(stored: JoinFilter, gathered: Map[Int, ColumnDomain]) extends JoinFilter {
  override def kind: String = stored.kind
  override def bytes: Long = stored.bytes
  override def open(kinds: Array[DataType]): Membership = stored.open(kinds)
  override def domain(position: Int): Option[ColumnDomain] =
    (gathered.get(position) ++ stored.domain(position)).reduceOption { (seen, recorded) =>
      if (recorded.size > seen.size) recorded else seen // More spans leave more gaps.
    }
}

/** Data for tasks. A small value travels inside each task, which is quicker than a broadcast. */
case class Payload[A](held: Either[A, Broadcast[A]], bytes: Long) {
  def value: A = held.fold(identity, _.value)
}

object Payload {
  private val MostBytesInATask = 64 << 10

  def of[A: ClassTag](context: SparkContext, value: A, bytes: Long): Payload[A] =
    Payload(if (bytes <= MostBytesInATask) Left(value) else Right(context.broadcast(value)), bytes)
}
