package lbfspark.plugin.stored

import org.apache.spark.SparkContext
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.sql.types.DataType
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.crypto.Keyring
import lbfspark.file.{Layout, Prober}
import lbfspark.plugin.filters._

/** A verified filter file. It is broadcast once, for every query that uses it. */
final class StoredFilter(data: Array[Byte], keyring: Keyring) {
  private var shipped: (SparkContext, Outcome) = _

  def outcome(context: SparkContext): Outcome = synchronized {
    if (shipped == null || (shipped._1 ne context)) {
      val filter = ShippedFile(context.broadcast(data), KeyServer.share(keyring.root))
      shipped = context -> Outcome("stored", Some(filter), data.length)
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
  override def open(kinds: Array[DataType]): Membership = new Membership {
    private val prober =
      new Prober(file.value, Keyring.ofRoot(ticket.redeem(), Layout.salt(file.value)))

    override val reader: KeyReader = new KeyReader(kinds) {
      override protected def putLong(value: Long): Unit = prober.set(column, value)
      override protected def putBytes(value: UTF8String): Unit = prober.set(column, value.getBytes)
    }

    override def contains(key: Long): Boolean = prober.containsLong(key)

    override def contains(): Boolean = {
      reader.clear()
      prober.containsLoaded()
    }
  }
}
