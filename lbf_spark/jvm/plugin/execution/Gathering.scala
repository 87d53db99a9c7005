package lbfspark.plugin.execution

import java.util.concurrent.{CompletableFuture, TimeUnit}

import scala.collection.mutable
import scala.concurrent.{Future, Promise}

import org.apache.spark.SparkContext
import org.apache.spark.lbf.Desk
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.lbf.Internals

import lbfspark.plugin.filters.{Building, Outcome, Supply}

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
 * `mostWorthwhile` there is none.
 */
final class Gathering(val building: Building, mostOnDriver: Long, mostWorthwhile: Long)
    extends Supply
    with Desk {
  import Gathering._

  @transient private val chunks = mutable.ArrayBuffer[Array[Long]]()
  @transient private val runs = mutable.Map[String, Run]()
  @transient private val buildLock = new Object
  @transient private val released = Promise[Unit]()
  @transient private var result: Option[Outcome] = None
  @transient private var shuffle: Option[(ShuffleExchangeExec, Seq[Expression])] = None
  private var keysSent, keysCounted = 0L

  /** Completes when probes have nothing more to wait for. */
  def release: Future[Unit] = released.future

  def stopWaiting(): Unit = released.trySuccess(())

  def isWrittenTo(exchange: ShuffleExchangeExec, boundKeys: Seq[Expression]): Unit = synchronized {
    shuffle = Some(exchange -> boundKeys)
  }

  override def answer(question: Any): Any = synchronized {
    question match {
      case chunk: Array[Long] => received(chunk)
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
    stopWaiting()
    result.get
  }

  override def outcome(context: SparkContext): Outcome = buildLock.synchronized {
    withoutAJob(context).getOrElse {
      // Tasks must be answered while this job runs, so it holds no lock that they need.
      val ((exchange, boundKeys), count) = synchronized((shuffle.get, keys))
      val rows = Internals.read(exchange, TasksPerCore * context.defaultParallelism)
      val built = building.onExecutors(rows, boundKeys, count)
      synchronized(settle(if (isWrittenOnce) built else Rewritten))
    }
  }

  private def withoutAJob(context: SparkContext): Option[Outcome] = synchronized {
    if (result.nonEmpty) result
    else if (!isComplete)
      Some(Outcome.passesAll("its source was empty, or Spark did not run it first"))
    else if (areAllOnDriver) {
      val taken = chunks.toArray
      settleEvenOnError(building.onDriver(context, taken))
    } else if (shuffle.isEmpty)
      Some(settle(Outcome.passesAll("its broadcast has more keys than the driver has room for")))
    else if (!isWrittenOnce) Some(settle(Rewritten))
    else None
  }

  /** A build overwrites the chunks as it goes, so it can't be tried twice. */
  private def settleEvenOnError(build: => Outcome): Option[Outcome] =
    try Some(settle(build))
    finally settle(Outcome.passesAll("its build failed"))
}

object Gathering {
  final val SendMore = "send more"
  final val SendNoMore = "send no more"
  final val Changed = "changed"
  final val Tested = "tested"
  final val Untested = "untested"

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
