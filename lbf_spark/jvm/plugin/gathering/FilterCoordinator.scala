package lbfspark.plugin.gathering

import scala.concurrent.{Future, Promise}
import scala.util.Try
import scala.util.control.NonFatal

import org.apache.spark.SparkContext
import org.apache.spark.internal.Logging
import org.apache.spark.lbf.{DriverEndpoint, Slots}
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.lbf.Internals

import lbfspark.plugin.filters._
import lbfspark.plugin.indexes.{FileChoice, IndexLookUp}
import lbfspark.plugin.reasons._
import lbfspark.plugin.shims.Cancelled

/** Where a filter comes from. */
sealed trait FilterOrigin

object FilterOrigin {

  /** It is made from the keys that the build side's tasks send. */
  case class InQuery(builder: FilterBuilder) extends FilterOrigin

  /**
   * It exists already, and the build side's tasks confirm that it holds their keys. They also
   * report the values at the positions in `skipping`, by which a scan can skip.
   */
  case class Stored(ship: SparkContext => JoinFilter, skipping: Set[Int]) extends FilterOrigin

  /** It is a `FileChoice`: the tasks send each key's location in an index of the probe side. */
  case class Indexed(lookUp: IndexLookUp, testsRows: Boolean) extends FilterOrigin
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
    @transient private val limits: KeyLimits,
    @transient private val earlyStart: Option[EarlyStart],
    @transient private val budget: Option[WaitBudget],
    val keysPerMessage: Int)
    extends DriverEndpoint[Message, Reply]
    with Serializable
    with Logging {

  @transient @volatile private var state: Gathering = Collecting(limits)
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

  def filter(context: SparkContext): JoinFilter = jobLock.synchronized {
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
    if (keys.isReadToEnd) origin match {
      case FilterOrigin.Stored(ship, _) =>
        def gathered = ColumnDomain.ofSummaries(context, keys.columns)
        publish(WithDomains(ship(context), gathered), _.publishFromDriver)
      case FilterOrigin.InQuery(builder) if keys.holdsEveryKey =>
        publish(builder.onDriver(context, keys.chunks.toArray, keys.columns), _.publishFromDriver)
      case FilterOrigin.Indexed(lookUp, testsRows) if keys.holdsEveryKey =>
        publish(lookUp.onDriver(context, keys.chunks, testsRows), _.publishFromDriver)
      case FilterOrigin.Indexed(_, true) => moveTo(Abandoned(TooManyKeysToTestRows()))
      case _ if shuffle.isEmpty => moveTo(Abandoned(BroadcastTooLarge()))
      case _ if !keys.isWrittenOnce => moveTo(Abandoned(BuildSideComputedTwice()))
      case _ =>
    }
  }

  /** Tasks must be answered while this job runs, so it holds no lock that they need. */
  private def publishByAJob(keys: Collecting): Unit = (origin, synchronized(shuffle)) match {
    case (FilterOrigin.InQuery(builder), Some((exchange, boundKeys))) =>
      def rows = Internals.read(exchange)
      publish(
        builder.onExecutors(rows, boundKeys, keys.keyCount, keys.columns),
        _.publishFromShuffle)
    case (FilterOrigin.Indexed(lookUp, _), Some((exchange, boundKeys))) =>
      publish(
        lookUp.onExecutors(Internals.read(exchange), boundKeys, keys.keyCount),
        _.publishFromShuffle)
    case _ =>
  }

  private def publish(make: => JoinFilter, step: Collecting => PublishedFilter => Gathering) = {
    val filter =
      try make
      catch {
        case cancel @ Cancelled() => throw cancel
        case error @ (NonFatal(_) | _: LinkageError | _: OutOfMemoryError) =>
          PassAll(MakingFailed(error.toString))
      }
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
    // Later runs may delete an index's parts. A partition then passes if it gives the same keys.
    private var hasUntestedKeys = false

    override def holdsChecksum(sum: Long): Boolean = !hasUntestedKeys || checksums(sum)

    override def holdsKeys(keys: Array[Long]): Boolean = origin match {
      case FilterOrigin.InQuery(builder) => builder.holdsAll(filter, keys)
      case FilterOrigin.Indexed(_, testsRows) =>
        val isCovered = Try(filter.asInstanceOf[FileChoice].covers(keys, testsRows))
        hasUntestedKeys |= isCovered.isFailure
        isCovered.getOrElse(true)
      case _: FilterOrigin.Stored => false // Its tasks send none.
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
