package lbfspark.plugin.indexes

import java.lang.Long.numberOfTrailingZeros
import java.security.MessageDigest
import javax.crypto.Mac

import org.apache.spark.sql.lbf.Internals

import lbfspark.common.Buffers

/** One file of an index. A fingerprint is the top `bits` of a digest. */
case class Shard(name: String, bytes: Long, bits: Int, pageBits: Int)

/**
 * Searches one of a list's 2^`shardBits` shards, whose entries name a file and a block in
 * `spotBits`. It reads only the pages that it needs, and believes none before its MAC holds. Twin
 * of indexes/shards.py.
 */
private final class ShardSearch(
    shard: Shard,
    shardBits: Int,
    spotBits: Int,
    fetch: (Long, Long) => Array[Byte],
    mac: Mac) {
  import ShardSearch._

  private val pages = 1 << shard.pageBits
  private val pageShift = KeyLocator.DigestBits - shardBits - shard.pageBits
  private val fingerprintShift = KeyLocator.DigestBits - shard.bits
  private var fetched: Seq[(Long, Array[Byte])] = Nil // Each with its offset
  var bytesRead = 0L

  /** The `digests` rise, and are all of this shard. */
  def search(digests: Array[Long], found: Int => Unit): Unit = {
    fetched = Internals.inParallel(likelyRanges(digests), Threads) { case (from, until) =>
      from -> fetch(from, until)
    }
    bytesRead += fetched.map(_._2.length.toLong).sum
    var first = 0
    while (first < digests.length) {
      val page = digests(first) >>> pageShift
      var next = first
      while (next < digests.length && digests(next) >>> pageShift == page) next += 1
      searchPage(page, digests, first, next, found)
      first = next
    }
  }

  /**
   * Digests are uniform, so pages are of nearly one size. Each is fetched from where it should be,
   * with a margin, at the same time as the offsets that say where it is. That saves a round trip.
   */
  private def likelyRanges(digests: Array[Long]): Seq[(Long, Long)] =
    if (isReadWhole(shard, digests.length)) Seq(0L -> shard.bytes)
    else {
      val offsets = 4L * (pages + 1)
      def startOf(page: Long) = offsets + (shard.bytes - offsets) * page.max(0).min(pages) / pages
      val wanted = digests.toVector.map(_ >>> pageShift & (pages - 1)).distinct
      (0L -> offsets) +: wanted.map(page => startOf(page - Margin) -> startOf(page + 1 + Margin))
    }

  /** Entries are Rice-coded gaps: each has a remainder, and a quotient in unary. */
  private def searchPage(
      page: Long,
      digests: Array[Long],
      from: Int,
      until: Int,
      found: Int => Unit): Unit = {
    val body = Buffers.littleEndian(verified((page & (pages - 1)).toInt))
    val (count, riceBits) = (body.getInt(0), body.get(4).toInt)
    val spotsAt = HeaderBytes + ((count.toLong * riceBits + 7) / 8).toInt
    var wordAt = spotsAt + ((count.toLong * spotBits + 7) / 8).toInt
    // The tag follows the body, so a word can be read at any of its bytes.
    def cell(start: Int, entry: Int, width: Int) = {
      val bit = entry.toLong * width
      body.getLong(start + (bit >>> 3).toInt) >>> (bit & 7) & ((1L << width) - 1)
    }
    var word = body.getLong(wordAt)
    var base = page << pageShift >>> fingerprintShift // With the remainders so far
    var wordStart = 0L
    var entry = 0
    var next = from
    while (entry < count && next < until) {
      while (word == 0) { wordAt += 8; wordStart += 64; word = body.getLong(wordAt) }
      val quotients = wordStart + numberOfTrailingZeros(word) - entry
      word &= word - 1
      base += cell(HeaderBytes, entry, riceBits)
      val fingerprint = base + (quotients << riceBits)
      while (next < until && digests(next) >>> fingerprintShift < fingerprint) next += 1
      if (next < until && digests(next) >>> fingerprintShift == fingerprint)
        found(cell(spotsAt, entry, spotBits).toInt)
      entry += 1
    }
  }

  /** The tag covers the shard's name and the page's number, so a wrong offset fails it too. */
  private def verified(page: Int): Array[Byte] = {
    val ends = Buffers.littleEndian(read(4L * page, 4L * page + 8))
    val data = read(ends.getInt(0), ends.getInt(4))
    if (data.length < HeaderBytes + TagBytes) damaged()
    mac.update(s"${shard.name} $page ".getBytes("UTF-8"))
    mac.update(data, 0, data.length - TagBytes)
    val tag = java.util.Arrays.copyOfRange(data, data.length - TagBytes, data.length)
    if (!MessageDigest.isEqual(java.util.Arrays.copyOf(mac.doFinal(), TagBytes), tag)) damaged()
    data
  }

  private def read(from: Long, until: Long): Array[Byte] =
    if (from < 0 || until < from || until > shard.bytes) damaged()
    else
      fetched.find { case (start, data) => start <= from && until <= start + data.length } match {
        case Some((start, data)) => data.slice((from - start).toInt, (until - start).toInt)
        case None =>
          bytesRead += until - from
          fetch(from, until)
      }

  private def damaged() = sys.error(s"its part ${shard.name} is damaged")
}

private object ShardSearch {
  private final val HeaderBytes = 5
  private final val TagBytes = 16
  private final val Threads = 12 // So that ten keys wait for one round trip, even in one shard
  private final val Margin = 2 // Pages, on either side
  private final val PagesPerSeek = 16L // Reading this many takes about as long as finding one.

  def bytesToRead(shard: Shard, keys: Int): Long =
    if (isReadWhole(shard, keys)) shard.bytes
    else keys * (1 + 2 * Margin) * (shard.bytes >> shard.pageBits)

  private def isReadWhole(shard: Shard, keys: Int) = keys * PagesPerSeek >= (1 << shard.pageBits)
}
