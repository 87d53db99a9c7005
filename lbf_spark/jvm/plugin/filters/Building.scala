package lbfspark.plugin.filters

import scala.collection.mutable

import org.apache.spark.{HashPartitioner, SparkContext}
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Expression, UnsafeProjection}
import org.apache.spark.sql.types.DataType

import lbfspark.tables.{BlockBloom, Islands}

/** Makes an in-query filter with this rate, of at most `mostBytes`. */
case class Building(kinds: Array[DataType], ticket: Ticket, rate: Double, mostBytes: Long) {
  private def isInteger = Keys.areOneInteger(kinds)

  def fits(keys: Long): Boolean = 8 * BlockBloom.words(keys, rate) <= mostBytes

  /** The chunks hold the keys themselves if the key is one integer, and else their digests. */
  def onDriver(context: SparkContext, chunks: Array[Array[Long]]): Outcome = {
    val count = chunks.map(_.length.toLong).sum
    val islands = if (isInteger) Some(new Islands(chunks)) else None
    val spans = islands.fold(Seq[(Long, Long)]())(spansOf(chunks, count, _))
    islands.filter(_.areDense).map(_.toBitmaps).filter(_.length <= mostBytes) match {
      case Some(bitmaps) =>
        Outcome(
          "exact",
          Some(ExactFilter(Table.of(context, bitmaps, bitmaps.length))),
          bitmaps.length,
          spans)
      case None if !fits(count) => Building.TooLarge
      case None =>
        val table = new Array[Long](BlockBloom.words(count, rate).toInt)
        val digester = new KeyDigester(kinds, ticket.redeem())
        for (chunk <- chunks) {
          // Two loops, so that the writes of the second overlap their waits for memory.
          if (isInteger) for (at <- chunk.indices) chunk(at) = digester.digest(chunk(at))
          for (at <- chunk.indices) BlockBloom.add(table, chunk(at))
        }
        keyed(context, table, spans)
    }
  }

  /**
   * Tasks digest the keys, and each slice of the table is filled by one task. No key reaches the
   * driver.
   */
  def onExecutors(rows: RDD[InternalRow], keys: Seq[Expression], count: Long): Outcome = {
    val words = BlockBloom.words(count, rate).toInt
    val slices = (words - 1) / Building.SliceWords + 1
    val filled = rows
      .mapPartitions(digestsBySlice(_, keys, words, slices))
      .partitionBy(new HashPartitioner(slices))
      .mapPartitionsWithIndex((slice, batches) => Iterator(fill(slice, words, batches.map(_._2))))
    val table = new Array[Long](words)
    rows.context.runJob[Array[Long], Array[Long]](
      filled,
      (made: Iterator[Array[Long]]) => made.next(),
      (slice: Int, part: Array[Long]) =>
        System.arraycopy(part, 0, table, slice * Building.SliceWords, part.length))
    keyed(rows.context, table, Nil)
  }

  /** Whether a filter made here passes all of a chunk. */
  def passes(filter: Shipped, chunk: Array[Long]): Boolean = filter match {
    case keyed: KeyedFilter if !isInteger => chunk.forall(BlockBloom.contains(keyed.words.value, _))
    case _ =>
      val members = filter.open(kinds)
      chunk.forall(members.contains)
  }

  private def keyed(context: SparkContext, table: Array[Long], spans: Seq[(Long, Long)]) = {
    val (bytes, bounds) =
      (8L * table.length, spans.flatMap { case (low, high) => Seq(low, high) }.toArray)
    Outcome(
      "keyed",
      Some(KeyedFilter(Table.of(context, table, bytes), ticket, bounds)),
      bytes,
      spans)
  }

  /** Few keys give their runs exactly. */
  private def spansOf(
      chunks: Array[Array[Long]],
      count: Long,
      islands: Islands): Seq[(Long, Long)] =
    if (count > Building.MostKeysListed)
      islands.bounds.grouped(2).map(ends => (ends(0), ends(1))).toVector
    else
      chunks.flatten.distinct.sorted.foldLeft(Vector[(Long, Long)]()) {
        case (earlier :+ ((low, high)), key) if key - 1 == high => earlier :+ (low -> key)
        case (earlier, key) => earlier :+ (key -> key)
      }

  private def digestsBySlice(
      rows: Iterator[InternalRow],
      keys: Seq[Expression],
      words: Int,
      slices: Int) = {
    val (project, digester) =
      (UnsafeProjection.create(keys), new KeyDigester(kinds, ticket.redeem()))
    val isOneInteger = isInteger
    def nextBatch() = {
      val bySlice = Array.fill(slices)(new mutable.ArrayBuilder.ofLong)
      var taken = 0
      while (taken < Building.BatchKeys && rows.hasNext) {
        val key = project(rows.next())
        if (!key.anyNull) {
          val digest =
            if (isOneInteger) digester.digest(Keys.longAt(key, 0, kinds(0)))
            else { digester.read(key); digester.digest() }
          bySlice(BlockBloom.block(words, digest) / Building.SliceWords) += digest
        }
        taken += 1
      }
      bySlice.indices.map(slice => slice -> bySlice(slice).result())
    }
    Iterator.continually(()).takeWhile(_ => rows.hasNext).flatMap(_ => nextBatch())
  }

  private def fill(slice: Int, words: Int, batches: Iterator[Array[Long]]): Array[Long] = {
    val first = slice * Building.SliceWords
    val part = new Array[Long](Building.SliceWords.min(words - first))
    for (batch <- batches; at <- batch.indices)
      BlockBloom.mark(part, BlockBloom.block(words, batch(at)) - first, batch(at))
    part
  }
}

object Building {
  val TooLarge: Outcome =
    Outcome.passesAll("the filter would be larger than spark.lbf.memory_limit")

  private val MostKeysListed = 1024
  private val SliceWords = 1 << 19 // 4 MB
  private val BatchKeys = 1 << 20
}
