package lbfspark.plugin.indexes

import java.math.BigInteger
import java.util.Arrays

import com.fasterxml.jackson.databind.{JsonNode, ObjectMapper}

import lbfspark.common.Buffers
import lbfspark.crypto.Keyring

/** `reading` is a digest of all that decides which values a file gives for this column. */
case class IndexedColumn(name: String, reading: String)

/** Its `keys` lie in blocks of `blockRows` rows each, unless that is 0. */
case class IndexedFile(number: Int, keys: Long, hasNulls: Boolean, blockRows: Long) {
  def blocks: Long = if (blockRows == 0) 1 else (keys + blockRows - 1) / blockRows
}

/**
 * Fingerprints of keys, each with a position in `files` and `blockBits` for its block. The position
 * gives the file's number, or -1 for one that has left the index. A digest's top bits pick a shard,
 * and an empty shard has no file.
 */
case class KeyList(files: Array[Int], shards: Vector[Option[Shard]], blockBits: Int)

/**
 * The verified table of contents of an index. Twin of indexes/manifest.py. Each of the `regions`
 * has two `cuts`: its lowest key, and the first one above it. The `strays` hold all other keys.
 */
final class Manifest private (
    root: JsonNode,
    val version: Int,
    val salt: Array[Byte],
    val keyring: Keyring) {
  import Manifest._

  val columns: Seq[IndexedColumn] = items(root.get("columns")).map(column =>
    IndexedColumn(column.get("name").asText, column.get("reading").asText))

  /** By each file's id. */
  val files: Map[String, IndexedFile] = items(root.get("files")).zipWithIndex.map {
    case (file, number) =>
      file.get(0).asText -> IndexedFile(
        number,
        file.get(1).asLong,
        file.get(2).asBoolean,
        file.path(3).asLong)
  }.toMap

  val cuts: Array[Array[Byte]] = items(root.get("regions"))
    .flatMap(region => Seq("low", "high").map(end => fromHex(region.get(end).asText)))
    .toArray
  require(
    cuts.indices.drop(1).forall(at => Arrays.compareUnsigned(cuts(at - 1), cuts(at)) <= 0),
    "its regions overlap")

  val regions: Vector[KeyList] = items(root.get("regions")).map(keyList)
  val strays: Vector[KeyList] = items(root.get("strays")).map(keyList)

  /** The rows that it has indexed. */
  val keys: Long = items(root.get("files")).map(_.get(1).asLong).sum

  val numbered: Vector[IndexedFile] = files.values.toVector.sortBy(_.number)

  val hasBlocks: Boolean = files.values.exists(_.blockRows > 0)

  val partBytes: Long = (regions ++ strays).flatMap(_.shards.flatten).map(_.bytes).sum
}

object Manifest {
  private val Magic = "LBFINDEX".getBytes("US-ASCII")
  private val Version = 2
  private val (saltAt, checkAt, contentsAt) = (12, 28, 36)

  /** None if none of the secrets made it. Nothing is parsed before the MAC holds. */
  def open(data: Array[Byte], secrets: Seq[Array[Byte]]): Option[Manifest] = {
    if (!data.startsWith(Magic) || data.length < contentsAt) damaged()
    val version = Buffers.littleEndian(data).getInt(Magic.length)
    if (version > Version) sys.error("a newer release of lbf-spark wrote it")
    val salt = data.slice(saltAt, checkAt)
    val keyrings = secrets.map(Keyring.derive(_, salt))
    keyrings.find(_.check.sameElements(data.slice(checkAt, contentsAt))).map { keyring =>
      if (!keyring.hasSigned(data)) damaged()
      val contents =
        if (version == 1) data.slice(contentsAt, data.length - Keyring.MAC_BYTES)
        else keyring.decrypt(data, contentsAt, data.length, 0)
      new Manifest(new ObjectMapper().readTree(contents), version, salt, keyring)
    }
  }

  private def damaged() = sys.error("its manifest is damaged")

  private def keyList(list: JsonNode) = KeyList(
    items(list.get("files")).map(_.asInt).toArray,
    items(list.get("shards")).map(Some(_).filterNot(_.isNull).map { shard =>
      Shard(
        shard.get("name").asText,
        shard.get("bytes").asLong,
        shard.get("bits").asInt,
        shard.get("page_bits").asInt)
    }),
    list.path("block_bits").asInt
  )

  private def items(list: JsonNode) = Vector.tabulate(list.size)(list.get(_))

  // The leading 1 keeps the leading zeros.
  private def fromHex(text: String) = new BigInteger(s"01$text", 16).toByteArray.drop(1)
}
