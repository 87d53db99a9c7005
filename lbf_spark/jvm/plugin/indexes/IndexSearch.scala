package lbfspark.plugin.indexes

import java.lang.Integer.{numberOfLeadingZeros, numberOfTrailingZeros}
import java.util.{Arrays, BitSet}

import scala.collection.mutable

import org.apache.hadoop.fs.{FileSystem, Path}
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.util.SerializableConfiguration

import lbfspark.crypto.Keyring
import lbfspark.plugin.filters.Ticket

/** The numbers of the files that may hold some key, and the bytes of the index that told. */
case class Hits(files: BitSet, bytesRead: Long) {
  def merge(other: Hits): Hits = {
    val both = files.clone.asInstanceOf[BitSet]
    both.or(other.files)
    Hits(both, bytesRead + other.bytesRead)
  }
}

/** Looks keys up in an index's lists, on the driver or in a task. */
private case class IndexSearch(
    folder: String,
    hadoop: SerializableConfiguration,
    rootKey: Ticket,
    salt: Array[Byte],
    regions: Vector[KeyList],
    strays: Vector[KeyList]) {
  private val Threads = 8

  def bytesToRead(locations: Seq[Array[Long]]): Long =
    shardsOf(locations).map(part => ShardSearch.bytesToRead(part.shard, part.keys)).sum

  /** It stops once it has found more than `most` files, and its answer is then not whole. */
  def apply(locations: Seq[Array[Long]], most: Int): Hits = {
    val system = IndexStorage.fileSystem(new Path(folder), hadoop.value)
    val keyring = Keyring.ofRoot(rootKey.redeem(), salt)
    val files = new BitSet
    val bytes = Internals.inParallel(shardsOf(locations), Threads) { part =>
      if (files.synchronized(files.cardinality) > most) 0L
      else {
        val hits = search(part, system, keyring)
        files.synchronized(files.or(hits.files))
        hits.bytesRead
      }
    }
    Hits(files, bytes.sum)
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
    val files = new BitSet
    val stream = system.open(new Path(folder, shard.name))
    try {
      val pages = new ShardSearch(shard, shardBits, fileBits, stream, keyring.mac)
      pages.search(digests(), at => if (list.files(at) >= 0) files.set(list.files(at)))
      Hits(files, pages.bytesRead)
    } finally stream.close()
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
