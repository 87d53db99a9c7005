package lbfspark.plugin.execution

import java.util.Arrays

import scala.collection.mutable.ArrayBuffer
import scala.util.control.NonFatal

import org.apache.spark.TaskContext
import org.apache.spark.lbf.{KeyServer, Ticket}
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.execution.{SparkPlan, UnaryExecNode}
import org.apache.spark.sql.execution.adaptive.ShuffleQueryStageExec
import org.apache.spark.sql.types.DataType

import lbfspark.{BlockBloom, Islands}
import lbfspark.plugin.expressions.{ExactFilter, KeyDigester, KeyedFilter, Keys}

/** Gathers the source's keys, then chooses, builds and broadcasts the filter. */
case class BuildExec(build: Build, output: Seq[Attribute], child: SparkPlan) extends UnaryExecNode {
  override def nodeName: String = "LbfBuild"
  override def argString(maxFields: Int): String = ""
  override def producedAttributes = outputSet
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)
  override protected def doExecute(): RDD[InternalRow] = throw new IllegalStateException("Only collected")

  private def kinds = child.output.map(_.dataType).toArray

  override def executeCollect(): Array[InternalRow] = {
    val ticket = KeyServer.issue()
    build.outcome = gather(ticket).fold(why => Outcome(s"passes every row: $why"), choose(_, ticket))
    Array.empty
  }

  /** In growing waves of tasks, so that giving up needs none cancelled. */
  private def gather(ticket: Ticket): Either[String, Array[Array[Long]]] = {
    val shuffled =
      child.collectFirst { case stage: ShuffleQueryStageExec => stage.getRuntimeStatistics.rowCount }.flatten
    if (shuffled.exists(_.toDouble > Gather.MostPassing * build.sourceRows)) return Left(Gather.Unselective)
    val rows = child.execute()
    val chunks = ArrayBuffer[Array[Long]]()
    var (left, wave) = (rows.partitions.indices.toList, 4 * sparkContext.defaultParallelism)
    var room = build.memoryLimit / 8
    while (left.nonEmpty) {
      val now = left.take(wave)
      val share = room.min(2 * room / now.size).toInt
      def run(parts: Seq[Int], patience: Long) =
        sparkContext.runJob(rows, new Gather(kinds, ticket, share, patience), parts)
      val results = run(now, build.patience / rows.partitions.length)
      val unselective = now.zip(results).collect { case (part, (_, Gather.Unselective)) => part }
      if (2 * unselective.length > now.size) return Left(Gather.Unselective)
      // In sorted data, a few tasks can hold all that passes.
      val again = if (unselective.isEmpty) Nil else run(unselective, Long.MaxValue).toList
      for ((keys, why) <- results ++ again if why != Gather.Unselective) {
        room -= keys.length
        if (why != null || room < 0) return Left(Option(why).getOrElse(Gather.TooLarge))
        chunks += keys
      }
      left = left.drop(wave)
      wave *= 4
    }
    Right(chunks.toArray)
  }

  private def choose(chunks: Array[Array[Long]], ticket: Ticket): Outcome = {
    val islands = if (Keys.areOneInteger(kinds)) Some(new Islands(chunks)) else None
    val count = chunks.map(_.length.toLong).sum
    val spans =
      if (islands.nonEmpty && count <= ScanRanges.ShortList) chunks.flatten.distinct.sorted.toList.map(k => (k, k))
      else islands.toList.flatMap(_.bounds.grouped(2).map(pair => (pair(0), pair(1))))
    val words = BlockBloom.words(count, build.rate)
    if (islands.exists(_.areDense)) {
      val bitmaps = islands.get.toBitmaps
      Outcome("exact", Some(ExactFilter(sparkContext.broadcast(bitmaps))), bitmaps.length, spans)
    } else if (8 * words > build.memoryLimit) {
      Outcome(s"passes every row: ${Gather.TooLarge}")
    } else {
      val (table, digester) = (new Array[Long](words.toInt), new KeyDigester(kinds, ticket.redeem()))
      for (chunk <- chunks) {
        // Two loops, so that the writes of the second overlap their waits for memory.
        if (islands.nonEmpty) for (at <- chunk.indices) chunk(at) = digester.digest(chunk(at))
        for (at <- chunk.indices) BlockBloom.add(table, chunk(at))
      }
      val bounds = spans.flatMap(span => Seq(span._1, span._2)).toArray
      Outcome("keyed", Some(KeyedFilter(sparkContext.broadcast(table), ticket, bounds)), 8 * words, spans)
    }
  }
}

/** One task's integer keys, or other keys' digests; or else why it gave up. */
private final class Gather(kinds: Array[DataType], ticket: Ticket, room: Int, patience: Long)
    extends ((TaskContext, Iterator[InternalRow]) => (Array[Long], String)) with Serializable {

  override def apply(context: TaskContext, rows: Iterator[InternalRow]): (Array[Long], String) =
    // The plain query might never evaluate what failed here. If it does, it fails by itself.
    try collect(context, rows)
    catch { case NonFatal(error) => (Array.emptyLongArray, s"reading its keys raised ${error.getClass.getSimpleName}") }

  private def collect(context: TaskContext, rows: Iterator[InternalRow]): (Array[Long], String) = {
    val digester = if (Keys.areOneInteger(kinds)) null else new KeyDigester(kinds, ticket.redeem())
    var keys = new Array[Long](1024.min(room + 1))
    var (used, weedAt, seen, reviewAt) = (0, 1 << 16, 0L, patience.max(1 << 17))
    while (rows.hasNext) {
      val row = rows.next()
      seen += 1
      if (seen == reviewAt) {
        if (seen > Gather.MostPassing * context.taskMetrics.inputMetrics.recordsRead) {
          return (Array.emptyLongArray, Gather.Unselective)
        }
        reviewAt *= 2
      }
      if (!row.anyNull) {
        val key = if (digester == null) Keys.longAt(row, 0, kinds(0)) else { digester.read(row); digester.digest() }
        if (used == 0 || keys(used - 1) != key) {
          keys(used) = key
          used += 1
        }
      }
      if (used == keys.length) {
        if (used >= weedAt || used > room) {
          used = weed(keys, used)
          weedAt = (used * (if (used > 0.75 * keys.length) 16L else 2L)).min(Int.MaxValue).toInt
          if (keys.length > room && used > 0.9 * room) return (Array.emptyLongArray, Gather.TooLarge)
        }
        if (used > keys.length / 2) keys = Arrays.copyOf(keys, (2 * keys.length).min(room + 1))
      }
    }
    (Arrays.copyOf(keys, if (used < (1 << 16)) weed(keys, used) else used), null)
  }

  /** Drops repeats by sorting: crafted keys could make a hash table slow. */
  private def weed(keys: Array[Long], used: Int): Int = {
    Arrays.sort(keys, 0, used)
    var (kept, at) = (used.min(1), 1)
    while (at < used) {
      keys(kept) = keys(at)
      if (keys(kept) != keys(kept - 1)) kept += 1
      at += 1
    }
    kept
  }
}

private object Gather {
  val TooLarge = "its keys pass spark.lbf.memory_limit"
  val Unselective = "most of its source passes"
  val MostPassing = 0.7
}
