package lbfspark.plugin.filters

import java.nio.ByteBuffer

import scala.collection.mutable

import org.apache.spark.{SparkEnv, TaskContext}
import org.apache.spark.lbf.{Address, Desk}
import org.apache.spark.sql.types.DataType

/**
 * A filter that was not yet made when its target's tasks started. They pass every row, and keep
 * asking for it. The driver remembers how often each partition was refused, and refuses a retry as
 * often, so every attempt gives the same rows.
 */
final class LateFilter(@transient private val ready: () => Option[Outcome]) extends Shipped {
  @transient private val desk = new Desk {
    private val refusals = mutable.Map[Any, Int]().withDefaultValue(0)
    private lazy val packed = {
      val buffer = LateFilter.serializer.serialize(ready().get)
      java.util.Arrays.copyOfRange(buffer.array, buffer.position(), buffer.limit())
    }

    override def answer(question: Any): Any = synchronized {
      val (asker, attempts: Int) = question
      if (attempts > refusals(asker) && ready().isEmpty) refusals(asker) = attempts
      if (attempts > refusals(asker)) Some(packed) else None
    }
  }
  private val address: Address = Desk.open(desk)

  /** One task's asking, for one `purpose`. */
  final class Asking(purpose: String) {
    private var attempts = 0
    private var arrived: Option[Outcome] = None

    def outcome(): Option[Outcome] = arrived.orElse {
      attempts += 1
      val reply = address.ask(((purpose, TaskContext.get.partitionId), attempts))
      arrived = reply.asInstanceOf[Option[Array[Byte]]].map { bytes =>
        LateFilter.serializer.deserialize[Outcome](ByteBuffer.wrap(bytes), getClass.getClassLoader)
      }
      arrived
    }
  }

  override def open(kinds: Array[DataType]): Membership = new Membership {
    private val asking = new Asking("rows")
    private var current: Membership = new PassingAll(kinds)
    private var hasArrived = false
    private var untilAsking = 0
    after(0, ())

    override def reader: KeyReader = current.reader
    override def gainsFromBatches: Boolean = current.gainsFromBatches
    override def contains(key: Long): Boolean = after(1, current.contains(key))
    override def contains(): Boolean = after(1, current.contains())
    override def containsAll(keys: Array[Long], count: Int): Array[Boolean] =
      after(count, current.containsAll(keys, count))
    override def queue(): Unit = current.queue()
    override def containsQueued(): Array[Boolean] = after(Keys.Batch, current.containsQueued())

    private def after[A](keys: Int, answer: A): A = {
      untilAsking -= keys
      if (!hasArrived && untilAsking <= 0) {
        untilAsking = LateFilter.KeysBetweenAsking
        for (outcome <- asking.outcome()) {
          hasArrived = true
          current = outcome.filter.fold(current)(_.open(kinds))
        }
      }
      answer
    }
  }
}

object LateFilter {
  private val KeysBetweenAsking = 4096 // The probe rests most of the time, since all keys pass.

  private def serializer = SparkEnv.get.closureSerializer.newInstance()
}
