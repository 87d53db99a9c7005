package lbfspark.plugin.stored

import org.apache.spark.TaskContext
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.types.DataType
import org.apache.spark.util.LongAccumulator

import lbfspark.file.Prober
import lbfspark.plugin.execution.Testing
import lbfspark.plugin.filters.{KeyTest, KeyTestFactory, Tester}
import lbfspark.plugin.shims.Reflection
import lbfspark.spark.BroadcastProbe

/** A filter that `Filter.apply` has shipped, for keys of these `kinds`. */
case class Applied(file: Broadcast[Array[Byte]], ticket: String, tally: Seq[LongAccumulator])(
    kinds: Array[DataType])
    extends Testing
    with KeyTestFactory {
  override def testers: Option[KeyTestFactory] = Some(this)

  override protected def open(task: TaskContext): KeyTest = {
    val prober = new Prober(file.value, ticket)
    new TallyingTester(prober, new FileMembership(prober, kinds), tally)
  }
}

object Applied {

  /** The one in a UDF's function. Its class is of another loader, so it is known by name. */
  def in(function: AnyRef, kinds: Array[DataType]): Option[Applied] =
    Reflection.captured(function).collectFirst {
      case probe if probe != null && probe.getClass.getName == classOf[BroadcastProbe].getName =>
        def field[A](name: String) = Reflection.get(probe, name).asInstanceOf[A]
        val tally = field[Array[LongAccumulator]]("tally").toVector
        Applied(field[Broadcast[Array[Byte]]]("filter"), field[String]("ticket"), tally)(kinds)
    }
}

/** Answers and counts as `BroadcastProbe` does. */
private final class TallyingTester(
    prober: Prober,
    members: FileMembership,
    tally: Seq[LongAccumulator])
    extends Tester(members) {
  private val batches = members.batches
  private var tested, kept = 0L
  private val rejectedByRegion = new Array[Long](batches.regionCount + 1)

  override def isResting: Boolean = false
  override def countedNull(): Boolean = { tested += 1; false }
  override def counted(found: Boolean): Boolean = countedIn(prober.lastRegion, found)
  override def countedInBatch(found: Boolean, slot: Int): Boolean =
    countedIn(batches.regionOf(slot), found)

  private def countedIn(region: Int, found: Boolean): Boolean = {
    tested += 1
    if (found) kept += 1 else rejectedByRegion(region) += 1
    found
  }

  override def onTaskCompletion(task: TaskContext): Unit =
    for ((counter, count) <- tally.zip(Seq(tested, kept) ++ rejectedByRegion)) counter.add(count)
}
