package lbfspark.plugin.stored

import org.apache.spark.SparkContext
import org.apache.spark.sql.types.DataType
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.crypto.{Keyring, Messages}
import lbfspark.file.{BatchProber, Envelope, Prober}
import lbfspark.plugin.filters._

/** A verified filter file. It is broadcast once, for every query that uses it. */
final class VerifiedFile(data: Array[Byte], keyring: Keyring, isOneInteger: Boolean) {
  private var shipped: (SparkContext, StoredFilter) = _

  /** The file shows where its keys lie only by its stretches and its tree. */
  private lazy val bounds = Some(isOneInteger)
    .collect { case true => new Prober(data, keyring).spans }
    .filterNot(_.startsWith(Array(Long.MinValue, Long.MaxValue)))

  def ship(context: SparkContext): JoinFilter = synchronized {
    if (shipped == null || (shipped._1 ne context)) {
      shipped = context -> StoredFilter(
        Payload(Right(context.broadcast(data)), data.length),
        KeyServer.share(keyring.root),
        bounds.map(ColumnDomain.ofBounds(context, _)))
    }
    shipped._2
  }
}

private case class StoredFilter(
    file: Payload[Array[Byte]],
    ticket: Ticket,
    onlyColumn: Option[ColumnDomain])
    extends JoinFilter {
  override def kind: String = "stored"
  override def bytes: Long = file.bytes
  override def domain(position: Int): Option[ColumnDomain] = onlyColumn
  override def open(kinds: Array[DataType]): Membership =
    new FileMembership(
      new Prober(file.value, Keyring.ofRoot(ticket.redeem(), Envelope.salt(file.value))),
      kinds)
}

final class FileMembership(prober: Prober, kinds: Array[DataType])
    extends Membership
    with TestsEncodedKeys {
  lazy val batches = new BatchProber(prober)

  override def takesEncodedKeys: Boolean = batches.takesEncodedKeys(kinds.length)
  override def containsAll(keys: Messages): Array[Boolean] = batches.containsAll(keys)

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
