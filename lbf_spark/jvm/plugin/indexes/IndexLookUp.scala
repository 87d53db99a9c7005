package lbfspark.plugin.indexes

import java.util.BitSet

import scala.collection.mutable
import scala.util.{Failure, Success, Try}

import org.apache.hadoop.conf.Configuration
import org.apache.spark.{HashPartitioner, SparkContext}
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Expression, UnsafeProjection}
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.filters._
import lbfspark.plugin.indexes.TableIndex.{gist, warned}
import lbfspark.plugin.reasons._

/** Chooses files by an index, for scans that would else read `scanBytes`. */
final class IndexLookUp(val index: TableIndex, hadoop: Configuration, scanBytes: Long) {
  import IndexLookUp._

  private val search = index.searchWith(hadoop)

  /** With `testsRows`, the choice can also tell a row of these keys from any other. */
  def onDriver(context: SparkContext, locations: Seq[Array[Long]], testsRows: Boolean): JoinFilter =
    chosen(search.bytesToRead(locations), Try(search(locations, MostWanted))) {
      val digests = IndexSearch.sortedDigests(locations)
      val held =
        if (testsRows) Payload.of(context, digests, 8L * digests.length)
        else Payload[Array[Long]](Left(digests), 0)
      KnownKeys(held, index.locators(context).ticket)
    }

  /** Each task takes one range of digests, and so reads only its own part of each list. */
  def onExecutors(rows: RDD[InternalRow], keys: Seq[Expression], count: Long): JoinFilter = {
    val (searching, most, locating) = (search, MostWanted, index.locators(rows.context))
    val slices = (count / KeysPerTask + 1).toInt.max(rows.context.defaultParallelism)
    def results = rows
      .mapPartitions(IndexLookUp.bySlice(_, keys, locating, slices))
      .partitionBy(new HashPartitioner(slices))
      .mapPartitions { slice =>
        // A failure is returned, since trying again would not mend a damaged index. The driver
        // can't load a class of ours from a result.
        val hits = Try(searching(slice.map(_._2).toVector, most))
        Iterator(hits.toEither.map(Hits.unapply(_).get).left.map(gist))
      }
      .collect()
    def merged(all: Array[Either[String, (BitSet, BitSet, Long)]]) =
      Try(all.map(_.fold(sys.error, (Hits.apply _).tupled)).reduce(_ merge _))
    // So many keys touch every page.
    chosen(index.manifest.partBytes, merged(results)) {
      KnownKeys(Payload(Left(Array.empty[Long]), 0), locating.ticket)
    }
  }

  private def chosen(bytesToRead: Long, hits: => Try[Hits])(keys: => KnownKeys): JoinFilter =
    if (bytesToRead > (scanBytes / LeastGain).max(BytesAlwaysWorthReading)) PassAll(ScanIsCheaper())
    else
      hits match {
        case Failure(error) => PassAll(warned(index, IndexUnreadable(index.name, gist(error))))
        case Success(found) if found.shareOf(index.manifest.numbered) > MostWanted =>
          PassAll(KeysAreEverywhere())
        case Success(found) => new FileChoice(index, search, found, keys)
      }
}

private object IndexLookUp {
  private val MostWanted = 0.9 // of the files or blocks. Past that, looking further would not pay.
  private val LeastGain = 4 // A look-up reads at most a quarter of what its scans would.
  private val BytesAlwaysWorthReading = 1L << 20
  private val KeysPerTask = 2 << 20
  private val BatchKeys = 1 << 18

  private def bySlice(
      rows: Iterator[InternalRow],
      keys: Seq[Expression],
      locators: KeyLocators,
      slices: Int): Iterator[(Int, Array[Long])] = {
    val (project, kinds) = (UnsafeProjection.create(keys), keys.map(_.dataType).toArray[DataType])
    val (locator, fields) = (locators.open(kinds), keys.indices.toArray)
    def nextBatch() = {
      val batch = mutable.Map[Int, mutable.ArrayBuilder.ofLong]()
      for (_ <- 0 until BatchKeys / Keys.Batch) {
        while (locator.queued < Keys.Batch && rows.hasNext) {
          val key = project(rows.next())
          if (!key.anyNull) { locator.read(key, fields, kinds); locator.queue() }
        }
        val locations = locator.locateQueued()
        for (at <- locations.indices by 2) {
          val slice = ((locations(at) >>> 32) * slices >>> 31).toInt
          batch.getOrElseUpdate(slice, new mutable.ArrayBuilder.ofLong) +=
            locations(at) += locations(at + 1)
        }
      }
      batch.iterator.map { case (slice, builder) => slice -> builder.result() }
    }
    Iterator.continually(()).takeWhile(_ => rows.hasNext).flatMap(_ => nextBatch())
  }
}
