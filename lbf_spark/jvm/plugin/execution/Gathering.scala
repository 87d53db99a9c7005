package lbfspark.plugin.execution

import java.util.concurrent.{CompletableFuture, TimeUnit}

import scala.collection.mutable
import scala.concurrent.{Future, Promise}

import org.apache.spark.SparkContext
import org.apache.spark.lbf.Desk
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.lbf.Internals

import lbfspark.plugin.filters._

/**
 * A source with fewer tasks than there are `cores` is waited for until it has given this many
 * `keys`, and taken this many `nanos`. It may then be no narrower than its target.
 */
case class Patience(cores: Int, keys: Long, nanos: Long)

/**
 * The driver's side of one in-query filter. Tasks send it the keys of the rows that they write to a
 * join's exchange, and it makes the filter when a probe first asks.
 *
 * The guarantee: a task that gave the join a row succeeds only if that row's key is in the filter.
 * Keys that come before the filter is made go into it. Keys that come later, as from a lost shuffle
 * that is computed again, are tested against it. This holds in any order of events, so waiting for
 * the source is a matter of speed alone.
 *
 * Past `mostOnDriver` keys, tasks only count theirs, and the filter is made from the shuffle. Past
 * `mostWorthwhile` there is none. Once `patience` runs out, probes start, and get a `LateFilter`.
 */
final class Gathering(
    val building: Building,
    mostOnDriver: Long,
    mostWorthwhile: Long,
    patience: Option[Patience])
    extends Supply
    with Desk {
  import Gathering._

  @transient private val chunks = mutable.ArrayBuffer[Array[Long]]()
  @transient private val runs = mutable.Map[String, Run]()
  @transient private val buildLock = new Object
  @transient private val released = Promise[Unit]()
  @transient private var result: Option[Outcome] = None
  @transient private var shuffle: Option[(ShuffleExchangeExec, Seq[Expression])] = None
  @transient private val values = mutable.Map[Int, Values]()
  private var keysSent, keysCounted, startedAt = 0L
  private var isLate = false

  /** Completes when probes have nothing more to wait for. */
  def release: Future[Unit] = released.future

  def stopWaiting(): Unit = released.trySuccess(())

  def sourceStarts(): Unit = synchronized { startedAt = System.nanoTime }

  def isWrittenTo(exchange: ShuffleExchangeExec, boundKeys: Seq[Expression]): Unit = synchronized {
    shuffle = Some(exchange -> boundKeys)
  }

  override def answer(question: Any): Any = synchronized {
    question match {
      case (chunk: Array[Long], tasks: Int) =>
        try received(chunk)
        finally if (hasWaitedEnough(tasks)) { isLate = true; stopWaiting() }
      case summaries: Map[Int, Values.Summary] @unchecked => noted(summaries)
      case (run: String, partition: Int, partitions: Int, unsent: Long, wereAllTested: Boolean) =>
        if (result.isEmpty) finished(run, partition, partitions, unsent)
        // A filter made from the shuffle holds the keys of an earlier attempt, and not this one's.
        if (result.exists(_.filter.nonEmpty) && !areAllOnDriver && !wereAllTested) Untested
        else SendNoMore
    }
  }

  private def received(chunk: Array[Long]): String = result.map(_.filter) match {
    case Some(Some(filter)) => if (building.passes(filter, chunk)) Tested else Changed
    case Some(None) => SendNoMore
    case None =>
      keysSent += chunk.length
      if (areAllOnDriver) chunks += chunk else chunks.clear()
      giveUpIfHopeless()
      if (areAllOnDriver) SendMore else SendNoMore
  }

  private def noted(summaries: Map[Int, Values.Summary]): String = {
    if (result.isEmpty)
      for ((at, summary) <- summaries) values.getOrElseUpdate(at, new Values).merge(summary)
    val areHeld = result.toSeq.flatMap(_.domains).forall { case (at, domain) =>
      Values.spansOf(summaries(at)).forall(domain.holds)
    }
    if (areHeld) Tested else Changed
  }

  private def hasWaitedEnough(tasks: Int) = patience.exists { most =>
    tasks < most.cores && keysSent > most.keys && System.nanoTime - startedAt > most.nanos
  }

  private def finished(run: String, partition: Int, partitions: Int, unsent: Long): Unit = {
    runs.getOrElseUpdate(run, new Run(partitions)).record(partition)
    keysCounted += unsent
    giveUpIfHopeless()
    val promise = released // The timer must not keep the keys in memory.
    if (isComplete) Backstop.execute(() => promise.trySuccess(()))
  }

  private def keys = keysSent + keysCounted
  private def areAllOnDriver = keysSent <= mostOnDriver
  private def isComplete = runs.nonEmpty && runs.values.forall(_.isComplete)

  /** With several attempts at a partition, there is no telling whose rows the shuffle holds. */
  private def isWrittenOnce =
    runs.size == 1 && runs.values.forall(run => run.attempts == run.partitions)

  private def giveUpIfHopeless(): Unit =
    if (keys > mostWorthwhile)
      settle(Outcome.passesAll("its source has more keys than its target has rows"))
    else if (!areAllOnDriver && !building.fits(keys)) settle(Building.TooLarge)

  private def settle(outcome: Outcome): Outcome = {
    result = result.orElse(Some(outcome))
    chunks.clear()
    values.clear()
    stopWaiting()
    result.get
  }

  override def outcome(context: SparkContext): Outcome = buildLock.synchronized {
    withoutAJob(context).getOrElse {
      // Tasks must be answered while this job runs, so it holds no lock that they need.
      val ((exchange, boundKeys), count) = synchronized((shuffle.get, keys))
      val rows = Internals.read(exchange, TasksPerCore * context.defaultParallelism)
      val built = building.onExecutors(rows, boundKeys, count)
      synchronized(settle(if (isWrittenOnce) withDomains(context, built) else Rewritten))
    }
  }

  private def withoutAJob(context: SparkContext): Option[Outcome] = synchronized {
    if (result.nonEmpty) result
    else if (!isComplete && isLate)
      Some(Outcome(Late, Some(new LateFilter(() => ifReady(context)))))
    else if (!isComplete)
      Some(Outcome.passesAll("its source was empty, or Spark did not run it first"))
    else if (areAllOnDriver)
      Some(settle(withDomains(context, building.onDriver(context, chunks.toArray))))
    else if (shuffle.isEmpty)
      Some(settle(Outcome.passesAll("its broadcast has more keys than the driver has room for")))
    else if (!isWrittenOnce) Some(settle(Rewritten))
    else None
  }

  /** The target's tasks hold the cores by now, so there is no room for a job. */
  private def ifReady(context: SparkContext): Option[Outcome] = synchronized {
    if (result.isEmpty && !isComplete) None
    else withoutAJob(context).orElse(Some(settle(Outcome.passesAll("its large source ended late"))))
  }

  private def withDomains(context: SparkContext, outcome: Outcome): Outcome =
    if (outcome.filter.isEmpty) outcome
    else
      outcome.copy(domains = outcome.domains ++ values.map { case (at, all) =>
        at -> all.toDomain(context)
      })
}

object Gathering {
  final val SendMore = "send more"
  final val SendNoMore = "send no more"
  final val Changed = "changed"
  final val Tested = "tested"
  final val Untested = "untested"

  private val Late = "applied once its source had ended, since cores were idle until then"
  private val TasksPerCore = 4
  private val Rewritten = Outcome.passesAll("part of its large source was computed twice")

  // Planning releases the probes once Spark has seen the source's stage end. This bounds the wait
  // if it never does.
  private val Backstop =
    CompletableFuture.delayedExecutor(5, TimeUnit.SECONDS, (task: Runnable) => task.run())

  /**
   * One execution of a source. Equal sources share a gathering, and Spark mostly runs them once.
   */
  private final class Run(val partitions: Int) {
    private val done = mutable.BitSet()
    var attempts = 0

    def record(partition: Int): Unit = {
      done += partition
      attempts += 1
    }

    def isComplete: Boolean = attempts >= partitions && done.size == partitions
  }
}
