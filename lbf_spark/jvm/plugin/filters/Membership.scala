package lbfspark.plugin.filters

import org.apache.spark.sql.types.DataType
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.common.Buffers
import lbfspark.crypto.Messages
import lbfspark.tables.{BlockBloom, ExactSet}

/**
 * One task's view of a filter. A key of one integer is passed in. Any other goes to `reader`, and
 * is then tested at once or queued. A batch has at most `Keys.Batch` keys, and overwrites the
 * answers of the one before.
 */
trait Membership {
  def reader: KeyReader
  def gainsFromBatches: Boolean = true

  /** If so, it is worth finding equal keys first. */
  def hashesKeys: Boolean = true
  def contains(key: Long): Boolean
  def contains(): Boolean
  def containsAll(keys: Array[Long], count: Int): Array[Boolean]
  def queue(): Unit
  def containsQueued(): Array[Boolean]
}

/** One that needs no more of a key than its encoding. */
trait TestsEncodedKeys {
  def takesEncodedKeys: Boolean = true
  def containsAll(keys: Messages): Array[Boolean]
}

final class ExactMembership(bitmaps: Array[Byte], kinds: Array[DataType])
    extends PassingAll(kinds) {
  private val file = Buffers.littleEndian(bitmaps)
  private val set = new ExactSet(file)
  private val found = new Array[Boolean](Keys.Batch)

  override def gainsFromBatches: Boolean = true
  override def hashesKeys: Boolean = false
  override def contains(key: Long): Boolean = set.contains(file, key)
  override def containsAll(keys: Array[Long], count: Int): Array[Boolean] = {
    set.containsAll(file, keys, count, found)
    found
  }
}

/**
 * A scan skips only some of the rows of a key that is outside the `domain`. So for a key of one
 * integer, this drops the rest of them, even where the Bloom filter errs.
 */
final class KeyedMembership(
    table: Array[Long],
    val reader: KeyDigester,
    domain: Option[ColumnDomain])
    extends Membership
    with TestsEncodedKeys {
  private val found = new Array[Boolean](Keys.Batch)

  override def containsAll(keys: Messages): Array[Boolean] = {
    BlockBloom.containsAll(table, reader.digestAll(keys), keys.count, found)
    found
  }

  override def contains(key: Long): Boolean =
    BlockBloom.contains(table, reader.digest(key)) && (domain.isEmpty || domain.get.holds(key))

  override def contains(): Boolean = BlockBloom.contains(table, reader.digest())

  override def containsAll(keys: Array[Long], count: Int): Array[Boolean] = {
    BlockBloom.containsAll(table, reader.digestAll(keys, count), count, found)
    for (spans <- domain) {
      var at = 0
      while (at < count) {
        if (found(at)) found(at) = spans.holds(keys(at))
        at += 1
      }
    }
    found
  }

  override def queue(): Unit = reader.queue()

  override def containsQueued(): Array[Boolean] = {
    val count = reader.queued
    BlockBloom.containsAll(table, reader.digestQueued(), count, found)
    found
  }
}

class PassingAll(kinds: Array[DataType]) extends Membership {
  private lazy val found = Array.fill(Keys.Batch)(true)

  override val reader: KeyReader = new KeyReader(kinds) {
    override protected def putLong(value: Long): Unit = ()
    override protected def putBytes(value: UTF8String): Unit = ()
  }

  override def gainsFromBatches: Boolean = false
  override def contains(key: Long): Boolean = true
  override def contains(): Boolean = { reader.clear(); true }
  override def containsAll(keys: Array[Long], count: Int): Array[Boolean] = found
  override def queue(): Unit = reader.clear()
  override def containsQueued(): Array[Boolean] = found
}
