package lbfspark.plugin.stored

import scala.collection.mutable

import com.fasterxml.jackson.databind.{JsonNode, ObjectMapper}
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.{Alias, Attribute, AttributeSet}
import org.apache.spark.sql.catalyst.planning.PhysicalOperation
import org.apache.spark.sql.catalyst.plans.logical.{Filter, LogicalPlan}
import org.apache.spark.sql.types._

import lbfspark.plugin.reasons._

/** What a filter file says of itself: its key's columns and types, and what its build read. */
case class Record(keys: Seq[String], types: Seq[String], read: Provenance, hasProof: Boolean) {

  /** Why this `file` may well lack one of a scan's keys, if it may. */
  def gap(file: String, scan: Provenance): Option[Reason] =
    if (!hasProof) Some(RecordTooOld(file))
    else if (!read.predicates.subsetOf(scan.predicates)) Some(OtherPredicate(file))
    else if (!scan.files.subsetOf(read.files)) Some(Stale(file))
    else if (!read.columns.toSet.subsetOf(scan.columns.toSet)) Some(OtherSchema(file))
    else None

  def isOneInteger: Boolean =
    types.size == 1 && Set("bigint", "date", "timestamp", "timestamp_ntz")(types.head)

  def holds(kinds: Seq[DataType]): Boolean = types == kinds.map {
    case ByteType | ShortType | IntegerType => "bigint"
    case FloatType => "double"
    case whole: DecimalType if whole.scale == 0 && whole.precision <= 18 => "bigint"
    case other => other.simpleString
  }
}

object Record {
  private val mapper = new ObjectMapper()

  // Raised when a record must say more. Filters with a lower number, or none, serve no query.
  private val Proof = 2

  /** The `source` entry for a filter of this plan's columns, or null if it can't be described. */
  def write(session: SparkSession, keys: LogicalPlan): String = {
    def optimized(plan: LogicalPlan) = session.sessionState.executePlan(plan).optimizedPlan
    optimized(keys) match {
      case PhysicalOperation(columns, filters, leaf) if filters.forall(Provenance.isRepeatable) =>
        val names =
          columns.collect {
            case column: Attribute => column.name; case Alias(column: Attribute, _) => column.name
          }
        val used = names.toSet ++ AttributeSet(filters).map(_.name)
        (for {
          read <- Provenance.of(filters.foldRight(leaf)(Filter(_, _)))
          if names.size == columns.size && used.forall(read.columns.contains)
          whole <- Provenance.of(optimized(keys.collectLeaves().head))
        } yield json(
          names,
          read.copy(columns = read.columns.filter(column => used(column._1))),
          whole)).orNull
      case _ => null
    }
  }

  private def json(keys: Seq[String], read: Provenance, whole: Provenance): String = {
    val root = mapper
      .createObjectNode()
      .put("proof", Proof)
      .put("version", Provenance.digest((Proof, whole.files)))
      .put("revisions", whole.revisions)
    val lists = Seq(
      "origin" -> read.origin,
      "keys" -> keys,
      "predicates" -> read.predicates.toSeq.sorted,
      "files" -> read.files.toSeq.sorted)
    for ((name, items) <- lists) items.foldLeft(root.putArray(name))(_ add _)
    val columns = root.putObject("columns")
    for ((name, digest) <- read.columns) columns.put(name, digest)
    root.toString
  }

  /** From a filter file's description. One with features, or with no source, serves no query. */
  def read(description: Array[Byte]): Option[Record] = {
    val root = mapper.readTree(description)
    def items(list: JsonNode) = (0 until list.size).map(list.get(_))
    Option(root.get("source")).filterNot(_ => root.has("features")).map { source =>
      def texts(name: String) = items(source.get(name)).map(_.asText)
      val columns = mutable.Map[String, String]()
      source.path("columns").fieldNames.forEachRemaining { name =>
        columns(name) = source.get("columns").get(name).asText
      }
      val read =
        Provenance(texts("origin"), columns.toMap, texts("predicates").toSet, texts("files").toSet)
      Record(
        texts("keys"),
        items(root.get("keys")).map(_.get(1).asText),
        read,
        source.path("proof").asInt == Proof)
    }
  }
}
