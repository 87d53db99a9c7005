package lbfspark.plugin.stored

import org.apache.spark.SparkContext
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.lbf.{KeyServer, Ticket}
import org.apache.spark.sql.execution.SparkPlan
import org.apache.spark.sql.types.DataType
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.{Keyring, Prober}
import lbfspark.plugin.execution.{Outcome, Supply}
import lbfspark.plugin.expressions.{KeyReader, Membership, Shipped}

/** A verified filter file. It is broadcast once, for every query that uses it. */
final class StoredFilter(@transient private val data: Array[Byte], @transient private val keyring: Keyring)
  extends Supply {
  @transient private var shipped: (SparkContext, Outcome) = _

  override def await(probe: SparkPlan): Outcome = synchronized {
    val context = probe.session.sparkContext
    if (shipped == null || (shipped._1 ne context)) {
      val filter = ShippedFile(context.broadcast(data), KeyServer.share(keyring.root))
      shipped = context -> Outcome("stored", Some(filter), data.length)
    }
    shipped._2
  }
}

private case class ShippedFile(file: Broadcast[Array[Byte]], ticket: Ticket) extends Shipped {
  override def open(kinds: Array[DataType]): Membership = new Membership {
    private val prober = new Prober(file.value, Keyring.ofRoot(ticket.redeem(), file.value))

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
