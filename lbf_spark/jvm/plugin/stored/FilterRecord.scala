package lbfspark.plugin.stored

import com.fasterxml.jackson.databind.{JsonNode, ObjectMapper}
import org.apache.spark.sql.types._

import lbfspark.plugin.reasons._

/**
 * What a filter file says of itself: its key's columns and types, and what its build read.
 * built/sources/recording.py writes it. An earlier release knew files and columns by other digests,
 * so its record has no `contents`. A query then tries the filter, since a wrong pick loses no row.
 */
case class FilterRecord(
    keys: Seq[String],
    types: Seq[String],
    origin: Seq[String],
    predicates: Set[String],
    contents: Option[FilterRecord.Contents]) {

  def isAbout(scan: Provenance): Boolean =
    origin == scan.origin || contents.exists(read => filesOf(scan).flatten.exists(read.files))

  /** Why this `file` may well lack one of a scan's keys, if it may. */
  def gap(file: String, scan: Provenance): Option[Reason] =
    if (!predicates.subsetOf(scan.predicates)) Some(OtherPredicate(file))
    else
      contents.collect {
        case read if !filesOf(scan).forall(_.exists(read.files)) => Stale(file)
        case read if !read.columns.toSet.subsetOf(scan.columns.toSet) => ReadDifferently(file)
      }

  def hasMoreFilesThan(scan: Provenance): Boolean =
    contents.exists(_.files.size > filesOf(scan).size)

  def isOneInteger: Boolean =
    types.size == 1 && Set("bigint", "date", "timestamp", "timestamp_ntz")(types.head)

  def holds(kinds: Seq[DataType]): Boolean = types == kinds.map {
    case ByteType | ShortType | IntegerType => "bigint"
    case FloatType => "double"
    case whole: DecimalType if whole.scale == 0 && whole.precision <= 18 => "bigint"
    case other => other.simpleString
  }

  private def filesOf(scan: Provenance) = scan.versions(contents.get.columns.keySet)
}

object FilterRecord {

  /** How each column was read, by its name, and the versions of the files. */
  case class Contents(columns: Map[String, String], files: Set[String])

  private val mapper = new ObjectMapper()
  private val Proof = 3

  /**
   * From a verified description. Only a filter of one table's columns, with no features, has one.
   */
  def read(description: Array[Byte]): Option[FilterRecord] = {
    val root = mapper.readTree(description)
    val source = root.path("source")
    if (root.has("features") || !source.has("keys") || source.has("unchecked")) None
    else {
      val contents = Contents(entries(source.path("columns")), texts(source.path("files")).toSet)
      Some(
        FilterRecord(
          texts(source.get("keys")),
          items(root.get("keys")).map(_.get(1).asText),
          texts(source.get("origin")),
          texts(source.path("predicates")).toSet,
          Some(contents).filter(_ => source.path("proof").asInt == Proof)
        ))
    }
  }

  private def items(list: JsonNode) = (0 until list.size).map(list.get(_))

  private def texts(list: JsonNode) = items(list).map(_.asText)

  private def entries(node: JsonNode) = {
    val found = Map.newBuilder[String, String]
    node.fieldNames.forEachRemaining(name => found += name -> node.get(name).asText)
    found.result()
  }
}
