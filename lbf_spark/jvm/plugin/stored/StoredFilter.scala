package lbfspark.plugin.stored

import org.apache.spark.SparkContext
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.sql.types.DataType
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.crypto.Keyring
import lbfspark.file.{BatchProber, Layout, Prober}
import lbfspark.plugin.filters._

/** A verified filter file. It is broadcast once, for every query that uses it. */
final class StoredFilter(data: Array[Byte], keyring: Keyring, isOneInteger: Boolean) {
  private var shipped: (SparkContext, Outcome) = _

  /** The file shows where its keys lie only by its stretches and its tree. */
  private lazy val bounds = Some(isOneInteger)
    .collect { case true => new Prober(data, keyring).spans }
    .filterNot(_.startsWith(Array(Long.MinValue, Long.MaxValue)))

  def outcome(context: SparkContext): Outcome = synchronized {
    if (shipped == null || (shipped._1 ne context)) {
      val filter = ShippedFile(context.broadcast(data), KeyServer.share(keyring.root))
      val domains = bounds.map(0 -> Domain.ofBounds(context, _)).toMap
      shipped = context -> Outcome("stored", Some(filter), data.length, domains)
    }
    shipped._2
  }
}

/**
 * A stored filter in one query. A plan may be run long after it was made, so the proof is made
 * again then.
 */
final class Covering(
    @transient private val filter: StoredFilter,
    @transient private val record: Record,
    @transient private val scan: LogicalPlan)
    extends Supply {
  @transient private val session = SparkSession.active
  @transient private lazy val stillCovers =
    Internals.inSession(session)(Provenance.of(scan).exists(record.gap(_).isEmpty))

  override def outcome(context: SparkContext): Outcome =
    if (stillCovers) filter.outcome(context)
    else Outcome.passesAll("its table changed after the query was planned")
}

private case class ShippedFile(file: Broadcast[Array[Byte]], ticket: Ticket) extends Shipped {
  override def open(kinds: Array[DataType]): Membership =
    new FileMembership(
      new Prober(file.value, Keyring.ofRoot(ticket.redeem(), Layout.salt(file.value))),
      kinds)
}

final class FileMembership(prober: Prober, kinds: Array[DataType]) extends Membership {
  lazy val batches = new BatchProber(prober)

  override val reader: KeyReader = new KeyReader(kinds) {
    override protected def putLong(value: Long): Unit = prober.set(column, value)
    override protected def putBytes(value: UTF8String): Unit = prober.set(column, value.getBytes)
  }

  override def contains(key: Long): Boolean = prober.containsLong(key)

  override def contains(): Boolean = {
    reader.clear()
    prober.containsLoaded()
  }

  override def containsAll(keys: Array[Long], count: Int): Array[Boolean] =
    batches.containsAll(keys, count)

  override def queue(): Unit = {
    reader.clear()
    batches.queueLoaded()
  }

  override def containsQueued(): Array[Boolean] = batches.containsQueued()
}
