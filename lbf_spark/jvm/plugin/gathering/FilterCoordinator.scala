package lbfspark.plugin.gathering

import scala.concurrent.{Future, Promise}

import org.apache.spark.SparkContext
import org.apache.spark.internal.Logging
import org.apache.spark.lbf.{DriverEndpoint, Slots}
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.lbf.Internals

import lbfspark.plugin.filters._
import lbfspark.plugin.reasons._

/** Gives a probe its filter, when the probe's stage starts. */
trait FilterSupplier extends Serializable {
  def filter(context: SparkContext): JoinFilter
}

/**
 * When a probe side may start early and get a `LateFilter`: the build side has fewer tasks than
 * there are `cores`, has sent this many `keys`, and has run for this many `nanos`.
 */
case class EarlyStart(cores: Int, keys: Long, nanos: Long, keysPerAsk: Int)

/**
 * The driver's side of one filter, which every copy of its plan nodes shares. It passes the tasks'
 * messages to a `Gathering`, and makes the filter when a probe first asks for it. Rows are safe
 * whenever that is, so waiting for the build side is a matter of speed alone.
 */
final class FilterCoordinator(
    @transient val origin: FilterOrigin,
    @transient private val earlyStart: Option[EarlyStart],
    @transient private val budget: Option[WaitBudget],
    val keysPerMessage: Int)
    extends DriverEndpoint[Message, Reply]
    with FilterSupplier
    with Logging {

  @transient @volatile private var state: Gathering = Collecting(origin.limits)
  @transient private var shuffle: Option[(ShuffleExchangeExec, Seq[Expression])] = None
  @transient private val released = Promise[Unit]()
  @transient private val jobLock = new Object
  private var startedAt = 0L
  private var startsEarly = false

  def isWaitedFor: Boolean = !released.isCompleted

  /** Completes when probes have nothing more to wait for, or have waited long enough. */
  def startWaiting(context: SparkContext): Future[Unit] = {
    budget.foreach(
      _.countDown(() => Slots.idle(context), () => !isWaitedFor || context.isStopped, startEarly _))
    released.future
  }

  def stopWaiting(): Unit = released.trySuccess(())

  def buildSideStarts(): Unit = synchronized { startedAt = System.nanoTime }

  def isWrittenTo(exchange: ShuffleExchangeExec, boundKeys: Seq[Expression]): Unit = synchronized {
    shuffle = Some(exchange -> boundKeys)
  }

  /** Needs no lock, so that making one query's filter holds up no other query's planning. */
  def hasBuildSideEnded: Boolean = state match {
    case keys: Collecting => keys.runs.values.exists(_.isComplete)
    case _ => true
  }

  /** Gives up, unless the filter is in use already. The answer is whether it is. */
  def abandonUnlessPublished(reason: Reason): Boolean = synchronized {
    whileCollecting(_ => moveTo(Abandoned(reason)))
    state.isInstanceOf[Published]
  }

  override def receive(message: Message): Reply = synchronized {
    val (next, reply) = state.receive(message)
    moveTo(next)
    (message, next) match {
      case (Message.Keys(attempt, _), collecting: Collecting)
          if leavesCoresIdle(attempt, collecting) =>
        startEarly()
      case _ =>
    }
    reply
  }

  override def filter(context: SparkContext): JoinFilter = jobLock.synchronized {
    publishWithoutAJob(context)
    whileCollecting(identity).filter(_.isReadToEnd).foreach(publishByAJob)
    synchronized {
      settled.getOrElse(earlyStart.filter(_ => startsEarly) match {
        case Some(early) => new LateFilter(() => lateFilter(context), early.keysPerAsk)
        case None => PassAll(if (startsEarly) WaitedLongEnough() else BuildSideNotRead())
      })
    }
  }

  /** The probe side's tasks hold the cores by now, so there is no room for a job. */
  private def lateFilter(context: SparkContext): Option[JoinFilter] = synchronized {
    publishWithoutAJob(context)
    if (whileCollecting(_.isReadToEnd).contains(true)) abandonUnlessPublished(BuildSideEndedLate())
    settled
  }

  private def publishWithoutAJob(context: SparkContext): Unit = whileCollecting { keys =>
    if (keys.isReadToEnd) PassAll.ifFails(origin.onDriver(context, keys)) match {
      case Some(filter) => publish(filter, _.publishFromDriver)
      case None if shuffle.isEmpty => moveTo(Abandoned(BroadcastTooLarge()))
      case None if !keys.isWrittenOnce => moveTo(Abandoned(BuildSideComputedTwice()))
      case None =>
    }
  }

  /** Tasks must be answered while this job runs, so it holds no lock that they need. */
  private def publishByAJob(keys: Collecting): Unit = for {
    (exchange, boundKeys) <- synchronized(shuffle)
    filter <- PassAll.ifFails(Some(origin.onExecutors(Internals.read(exchange), boundKeys, keys)))
  } publish(filter, _.publishFromShuffle)

  private def publish(filter: JoinFilter, step: Collecting => PublishedFilter => Gathering) = {
    whileCollecting { keys =>
      moveTo(filter match {
        case PassAll(reason) => Abandoned(reason)
        case _ => step(keys)(new InUse(filter, keys.checksums))
      })
    }
  }

  private def whileCollecting[A](act: Collecting => A): Option[A] = synchronized {
    Some(state).collect { case collecting: Collecting => collecting }.map(act)
  }

  private def moveTo(next: Gathering): Unit = if (next ne state) {
    state = next
    if (settled.nonEmpty) stopWaiting()
    next match {
      case Abandoned(reason @ (_: MakingFailed | _: StoredFilterLacksKey)) =>
        logWarning(s"lbf-spark left a join unfiltered: ${reason.cause}")
      case _ =>
    }
  }

  private def settled: Option[JoinFilter] = Some(state).collect {
    case Published(inUse) => inUse.asInstanceOf[InUse].filter
    case Abandoned(reason) => PassAll(reason)
  }

  private def startEarly(): Unit = synchronized {
    startsEarly = true
    stopWaiting()
  }

  private def leavesCoresIdle(attempt: Attempt, keys: Collecting) = earlyStart.exists { after =>
    attempt.partitions < after.cores && keys.keysSent > after.keys &&
    System.nanoTime - startedAt > after.nanos
  }

  private final class InUse(val filter: JoinFilter, checksums: Set[Long]) extends PublishedFilter {
    // A partition whose keys can't be tested passes if it gives the same ones as before.
    private var hasUntestedKeys = false

    override def holdsChecksum(sum: Long): Boolean = !hasUntestedKeys || checksums(sum)

    override def holdsKeys(keys: Array[Long]): Boolean = origin.holds(filter, keys).getOrElse {
      hasUntestedKeys = true
      true
    }

    override def holdsValues(columns: Map[Int, ValueSummary]): Boolean =
      columns.forall { case (position, values) =>
        val promised = filter match {
          case WithDomains(_, gathered) => gathered.get(position) // Tasks test the file's own.
          case _ => filter.domain(position)
        }
        promised.forall(domain => values.spans.exists(_.forall(domain.holds(_))))
      }
  }
}
