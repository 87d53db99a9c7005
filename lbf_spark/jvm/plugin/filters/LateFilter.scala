package lbfspark.plugin.filters

import scala.collection.mutable

import org.apache.spark.TaskContext
import org.apache.spark.lbf.DriverEndpoint
import org.apache.spark.sql.types.DataType

/**
 * A filter that was not yet made when the probe side's tasks started. They pass every row, and keep
 * asking for it. The driver remembers how often each partition was refused, and refuses a retry as
 * often, so every attempt gives the same rows.
 */
final class LateFilter(@transient private val ready: () => Option[JoinFilter], keysPerAsk: Int)
    extends JoinFilter {
  import LateFilter._

  @transient private val endpoint = new Endpoint(ready)
  private val driver = endpoint.reference
  @transient private lazy val forColumns = mutable.Map[Int, Subscription]()

  override def kind: String = "applied once its build side had ended, since cores were idle"
  override def bytes: Long = 0

  /** Only a task can ask. */
  override def domain(position: Int): Option[ColumnDomain] = for {
    _ <- Option(TaskContext.get)
    filter <- forColumns.getOrElseUpdate(position, new Subscription(Some(position))).poll()
    domain <- filter.domain(position)
  } yield domain

  override def open(kinds: Array[DataType]): Membership = new Membership {
    private val subscription = new Subscription(column = None)
    private var current: Membership = new PassingAll(kinds)
    private var hasArrived = false
    private var untilAsking = 0
    after(0, ())

    override def reader: KeyReader = current.reader
    override def gainsFromBatches: Boolean = current.gainsFromBatches
    override def hashesKeys: Boolean = current.hashesKeys
    override def contains(key: Long): Boolean = after(1, current.contains(key))
    override def contains(): Boolean = after(1, current.contains())
    override def containsAll(keys: Array[Long], count: Int): Array[Boolean] =
      after(count, current.containsAll(keys, count))
    override def queue(): Unit = current.queue()
    override def containsQueued(): Array[Boolean] = after(Keys.Batch, current.containsQueued())

    private def after[A](keys: Int, answer: A): A = {
      untilAsking -= keys
      if (!hasArrived && untilAsking <= 0) {
        untilAsking = keysPerAsk
        for (filter <- subscription.poll()) {
          hasArrived = true
          current = filter.open(kinds)
        }
      }
      answer
    }
  }

  private final class Subscription(column: Option[Int]) {
    private var asked = 0
    private var arrived: Option[JoinFilter] = None

    def poll(): Option[JoinFilter] = arrived.orElse {
      asked += 1
      arrived = driver.ask(Poll(Subscriber(TaskContext.get.partitionId, column), asked))
      arrived
    }
  }
}

private object LateFilter {

  /** A partition's test of its rows, or with a `column` its skipping by that one. */
  case class Subscriber(partition: Int, column: Option[Int])

  /** An attempt's polls are numbered from 1. */
  case class Poll(subscriber: Subscriber, number: Int)

  final class Endpoint(ready: () => Option[JoinFilter])
      extends DriverEndpoint[Poll, Option[JoinFilter]] {
    private val refused = mutable.Map[Subscriber, Int]().withDefaultValue(0)

    override def receive(poll: Poll): Option[JoinFilter] = synchronized {
      val filter = if (poll.number > refused(poll.subscriber)) ready() else None
      if (filter.isEmpty) refused(poll.subscriber) = refused(poll.subscriber).max(poll.number)
      filter
    }
  }
}
