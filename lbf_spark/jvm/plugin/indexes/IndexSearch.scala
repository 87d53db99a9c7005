package lbfspark.plugin.indexes

import java.lang.Integer.{numberOfLeadingZeros, numberOfTrailingZeros}
import java.util.{Arrays, BitSet}
import java.util.concurrent.atomic.AtomicReference

import scala.collection.mutable

import org.apache.hadoop.fs.{FileStatus, FileSystem, Path}
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.util.SerializableConfiguration

import lbfspark.crypto.Keyring
import lbfspark.plugin.filters.Ticket

/**
 * The numbers of the files that may hold some key, and the bytes of the index that told. For a file
 * that is cut into blocks, `blocks` has a stretch of bits: one for all of it, and one for each
 * block.
 */
case class Hits(files: BitSet, blocks: BitSet, bytesRead: Long) {
  def merge(other: Hits): Hits = {
    def both(part: Hits => BitSet) = {
      val union = part(this).clone.asInstanceOf[BitSet]
      union.or(part(other))
      union
    }
    Hits(both(_.files), both(_.blocks), bytesRead + other.bytesRead)
  }

  /** None if all of the file is wanted. */
  def rowsIn(file: IndexedFile): Option[WantedRows] = {
    val first = file.number << Hits.BlockBits
    if (file.blockRows == 0 || blocks.get(first)) None
    else Some(WantedRows(blocks.get(first + 1, first + (1 << Hits.BlockBits)), file.blockRows))
  }

  /** Of all the `indexed` files, each of which counts by the share of its blocks. */
  def shareOf(indexed: IndexedSeq[IndexedFile]): Double = files.stream.toArray.map { number =>
    val file = indexed(number)
    rowsIn(file).fold(1.0)(rows => (rows.blocks.cardinality.toDouble / file.blocks).min(1))
  }.sum / indexed.size.max(1)
}

object Hits {
  final val BlockBits = 8

  def none: Hits = Hits(new BitSet, new BitSet, 0)
}

/** Looks keys up in an index's lists, on the driver or in a task. */
private case class IndexSearch(
    folder: String,
    hadoop: SerializableConfiguration,
    rootKey: Ticket,
    salt: Array[Byte],
    indexed: Vector[IndexedFile],
    regions: Vector[KeyList],
    strays: Vector[KeyList])(@transient private val listed: Map[String, FileStatus]) {
  private val Threads = 16

  def bytesToRead(locations: Seq[Array[Long]]): Long =
    shardsOf(locations).map(part => ShardSearch.bytesToRead(part.shard, part.keys)).sum

  /** It stops once it has found over this share of the table, and its answer is then not whole. */
  def apply(locations: Seq[Array[Long]], most: Double): Hits = {
    val system = IndexStorage.fileSystem(new Path(folder), hadoop.value)
    val keyring = Keyring.ofRoot(rootKey.redeem(), salt)
    val found = new AtomicReference(Hits.none)
    Internals.inParallel(shardsOf(locations), Threads) { part =>
      if (found.get.shareOf(indexed) <= most)
        found.accumulateAndGet(search(part, system, keyring), _ merge _)
    }
    found.get
  }

  private def shardsOf(locations: Seq[Array[Long]]): Seq[Wanted] = {
    val all = IndexSearch.sortedDigests(locations)
    val byRegion = mutable.LongMap[mutable.ArrayBuilder.ofLong]()
    for (chunk <- locations; at <- chunk.indices by 2)
      if (chunk(at + 1) >= 0)
        byRegion.getOrElseUpdate(chunk(at + 1), new mutable.ArrayBuilder.ofLong) += chunk(at)
    val inRegions = byRegion.toVector.map { case (region, builder) =>
      val digests = builder.result()
      Arrays.sort(digests)
      regions(region.toInt) -> digests
    }
    (inRegions ++ strays.map(_ -> all)).flatMap { case (list, digests) => byShard(list, digests) }
  }

  private case class Wanted(list: KeyList, shard: Shard, keys: Int, digests: () => Array[Long])

  private def byShard(list: KeyList, rising: Array[Long]): Seq[Wanted] = {
    val shift = KeyLocator.DigestBits - numberOfTrailingZeros(list.shards.size)
    val parts = Vector.newBuilder[Wanted]
    var next = 0
    while (next < rising.length) {
      val (first, number) = (next, rising(next) >>> shift)
      while (next < rising.length && rising(next) >>> shift == number) next += 1
      val until = next
      for (shard <- list.shards(number.toInt))
        parts += Wanted(list, shard, until - first, () => Arrays.copyOfRange(rising, first, until))
    }
    parts.result()
  }

  private def search(part: Wanted, system: FileSystem, keyring: Keyring): Hits = {
    val Wanted(list, shard, _, digests) = part
    val (shardBits, fileBits) =
      (numberOfTrailingZeros(list.shards.size), 32 - numberOfLeadingZeros(list.files.length - 1))
    val hits = Hits.none
    // Only the driver has the folder's listing.
    val file = Option(listed)
      .flatMap(_.get(shard.name))
      .getOrElse(system.getFileStatus(new Path(folder, shard.name)))
    val fetch = IndexStorage.read(system, file, _: Long, _: Long)
    val pages = new ShardSearch(shard, shardBits, fileBits + list.blockBits, fetch, keyring.mac)
    pages.search(
      digests(),
      spot => {
        val (file, block) =
          (list.files(spot >>> list.blockBits), spot & ((1 << list.blockBits) - 1))
        if (file >= 0) hits.files.set(file)
        if (file >= 0 && indexed(file).blockRows > 0)
          hits.blocks.set(file << Hits.BlockBits | block)
      }
    )
    hits.copy(bytesRead = pages.bytesRead)
  }
}

private object IndexSearch {
  def sortedDigests(locations: Seq[Array[Long]]): Array[Long] = {
    val digests = new Array[Long](locations.map(_.length / 2).sum)
    var count = 0
    for (chunk <- locations; at <- chunk.indices by 2) { digests(count) = chunk(at); count += 1 }
    Arrays.sort(digests)
    digests
  }
}
