package lbfspark.plugin.gathering

import scala.collection.mutable
import scala.util.Random

import org.junit.jupiter.api.Assertions.{assertEquals, assertTrue}
import org.junit.jupiter.api.Test

import lbfspark.plugin.filters.{Span, ValueSummary}
import lbfspark.plugin.gathering.Message._
import lbfspark.plugin.reasons._

class GatheringTest {
  private val roomy = KeyLimits(onDriver = 100, worthwhile = 1000, _ => true)
  private val everything = new KeySet(Set.empty, None) {
    override def holdsKeys(keys: Array[Long]) = true
  }

  private def attempt(partition: Int, id: String = "a") = Attempt(s"$id$partition", "r", partition, 2)

  private def after(limits: KeyLimits, messages: Message*): Gathering =
    messages.foldLeft[Gathering](Collecting(limits))(_.receive(_)._1)

  @Test def theGuaranteeHoldsInAnyOrderOfEvents(): Unit = {
    val endings = (0 until 20000).flatMap(seed => new Simulation(seed).run()).toSet
    val expected = Set("from the driver", "from the shuffle", "rejected", "tested late") ++
      Seq(BuildSideReadInPart(), BuildSideComputedTwice(), BuildSideNotRead()).map(_.code) ++
      Seq(MoreKeysThanRows(), OverMemoryLimit(), StoredFilterLacksKey()).map(_.code)
    assertEquals(expected, endings)
  }

  @Test def aRetryOfOnePartitionDoesNotStandInForAnother(): Unit = {
    val state = after(roomy, ReachedEnd(attempt(0), 0), ReachedEnd(attempt(0, "b"), 0))
    assertEquals(
      Abandoned(BuildSideNotRead()),
      state.asInstanceOf[Collecting].publishFromDriver(everything))
  }

  @Test def aFailedAttemptDoesNotKeepALargeFilterFromBeingMade(): Unit = {
    val failed = attempt(0, "failed")
    val state = after(
      roomy.copy(onDriver = 1),
      Keys(failed, Array(1, 2)),
      Failed(failed),
      ReachedEnd(attempt(0), 2),
      ReachedEnd(attempt(1), 2)).asInstanceOf[Collecting]
    assertEquals(Vector.empty, state.chunks)
    assertEquals(Published(everything), state.publishFromShuffle(everything))
  }
}

private class KeySet(val keys: Set[Long], val values: Option[Seq[Span]]) extends PublishedFilter {
  def holds(key: Long): Boolean = keys(key) && values.forall(_.exists(_.meets(Span(key, key))))

  override def holdsKeys(more: Array[Long]): Boolean = more.forall(keys)
  override def holdsValues(columns: Map[Int, ValueSummary]): Boolean =
    columns(0).spans.get.forall(span => values.forall(_.exists(_.meets(span))))
}

/**
 * Plays Spark: it runs attempts that retry, overlap, fail, stop early and give other keys, and asks
 * for the filter at any moment. It keeps its own account of which keys reached the join.
 */
private final class Simulation(seed: Int) {
  private val dice = new Random(seed)
  private val partitions = 1 + dice.nextInt(3)
  private val runs = Seq("first", "twin").take(if (dice.nextInt(5) == 0) 2 else 1)
  private val mostInMemory = oneOf(8L, 99L, 99L)
  private var state: Gathering =
    Collecting(KeyLimits(oneOf(3L, 99L), oneOf(9L, 99L, 99L), _ <= mostInMemory))

  private val succeeded = mutable.Buffer[Task]()
  private val seen = mutable.Set[String]()
  private var beingMade: Option[KeySet] = None

  def run(): Set[String] = {
    val planned = for (run <- runs; partition <- 0 until partitions) yield new Task(run, partition)
    val repeats = Seq.fill(dice.nextInt(3))(new Task(oneOf(runs: _*), dice.nextInt(partitions)))
    val (early, late) = repeats.splitAt(dice.nextInt(3))
    play(planned ++ early)
    askForTheFilter()
    play(late)
    askForTheFilter()
    check()
    seen.toSet
  }

  private def play(tasks: Seq[Task]): Unit = while (tasks.exists(_.isRunning)) {
    if (dice.nextInt(12) == 0) askForTheFilter()
    oneOf(tasks.filter(_.isRunning): _*).step()
  }

  /** A filter from the shuffle takes two calls, between which other events come. */
  private def askForTheFilter(): Unit = state match {
    case keys: Collecting if keys.holdsEveryKey =>
      // Even a careless caller must not get a filter too soon.
      if (keys.isReadToEnd || dice.nextInt(9) == 0) {
        val made = new KeySet(keys.chunks.flatten.toSet, keys.columns.get(0).flatMap(_.spans))
        published(keys.publishFromDriver(made), "from the driver")
      }
    case keys: Collecting if beingMade.nonEmpty =>
      published(keys.publishFromShuffle(beingMade.get), "from the shuffle")
    case keys: Collecting if keys.isReadToEnd =>
      // The shuffle holds the rows of any one attempt at each partition.
      val written = succeeded.filter(_.reachedEnd).groupBy(_.attempt.partition).values
      val inShuffle = written.flatMap(all => oneOf(all.toSeq: _*).keys).toSet
      beingMade = Some(new KeySet(inShuffle, keys.columns.get(0).flatMap(_.spans)))
    case _ =>
  }

  private def published(next: Gathering, how: String): Unit = {
    state = next
    if (next.isInstanceOf[Published]) {
      val ended = succeeded.filter(_.reachedEnd).map(_.attempt)
      assertTrue(
        ended.groupBy(_.run).values.exists(_.map(_.partition).toSet.size == partitions),
        s"Seed $seed: a filter was made from part of a build side.")
      seen += how
    }
  }

  private def check(): Unit = state match {
    case Published(filter: KeySet) =>
      for (task <- succeeded; key <- task.keys)
        assertTrue(filter.holds(key), s"Seed $seed: the filter lacks $key of ${task.attempt}.")
    case Abandoned(reason) => seen += reason.code
    case _ =>
  }

  private def oneOf[A](choices: A*): A = choices(dice.nextInt(choices.size))

  /** Follows `KeyReporter`'s protocol. */
  private final class Task(run: String, partition: Int) {
    val attempt: Attempt = Attempt(dice.nextLong().toString, run, partition, partitions)
    private val shift = if (dice.nextInt(4) == 0) 100L else 0L
    val keys: Seq[Long] = (0 until dice.nextInt(5)).map(10L * partition + shift + _)
    private val fate = oneOf(Seq.fill(16)("ends") ++ Seq("stops", "fails", "dies", "loses"): _*)
    private var toSend = keys.grouped(2).toList
    private var hasSentValues = false
    private var isWanted = true
    private var unsent = 0L
    var isRunning = true

    def reachedEnd: Boolean = fate == "ends"

    def step(): Unit =
      if (fate == "loses") end(KeyLost(StoredFilterLacksKey()))
      else if (!hasSentValues && toSend.size <= 1) {
        hasSentValues = true
        tell(Values(attempt, Map(0 -> keys.foldLeft(ValueSummary.empty)(_ + _))))
      } else if (toSend.nonEmpty) {
        if (isWanted) isWanted = tell(Keys(attempt, toSend.head.toArray)) == Reply.Continue
        else unsent += toSend.head.size
        toSend = toSend.tail
      } else
        fate match {
          case "ends" => end(ReachedEnd(attempt, unsent))
          case "stops" => end(StoppedEarly)
          case "fails" => tell(Failed(attempt)); isRunning = false
          case "dies" => isRunning = false
        }

    private def end(last: Message): Unit = {
      if (tell(last) != Reply.Rejected) {
        succeeded += this
        if (state.isInstanceOf[Published] && keys.nonEmpty) seen += "tested late"
      }
      isRunning = false
    }

    private def tell(message: Message): Reply = {
      val (next, reply) = state.receive(message)
      state = next
      if (reply == Reply.Rejected) {
        seen += "rejected"
        isRunning = false
      }
      reply
    }
  }
}
