package lbfspark.plugin.stored

import com.fasterxml.jackson.databind.{JsonNode, ObjectMapper}
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.{Alias, Attribute, AttributeSet}
import org.apache.spark.sql.catalyst.planning.PhysicalOperation
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.types._

import lbfspark.plugin.rules.ListedOnce

/** What a filter file says of itself: its key's columns and types, and what its build read. */
case class Record(keys: Seq[String], types: Seq[String], read: Provenance) {

  /** Why it may lack one of this scan's keys, if it may. */
  def gap(scan: Provenance): Option[String] =
    if (!read.predicates.subsetOf(scan.predicates)) Some("built under another predicate")
    else if (!scan.files.subsetOf(read.files)) Some("stale")
    else if (!read.columns.toSet.subsetOf(scan.columns.toSet)) Some("built with another schema or other read options")
    else None

  def holds(kinds: Seq[DataType]): Boolean = types == kinds.map {
    case ByteType | ShortType | IntegerType => "bigint"
    case FloatType => "double"
    case whole: DecimalType if whole.scale == 0 && whole.precision <= 18 => "bigint"
    case other => other.simpleString
  }
}

object Record {
  private val mapper = new ObjectMapper()

  /** The `source` entry for a filter of this plan's columns, or null if nothing can be proved of it. */
  def write(session: SparkSession, keys: LogicalPlan): String = {
    def optimized(plan: LogicalPlan) = ListedOnce.everywhere(session.sessionState.executePlan(plan).optimizedPlan)
    optimized(keys) match {
      case scan @ PhysicalOperation(columns, filters, _) =>
        val names =
          columns.collect { case column: Attribute => column.name; case Alias(column: Attribute, _) => column.name }
        val used = names.toSet ++ AttributeSet(filters).map(_.name)
        (for {
          read <- Provenance.of(scan) if names.size == columns.size
          whole <- Provenance.of(optimized(keys.collectLeaves().head))
        } yield {
          val root = mapper.createObjectNode().put("version", Provenance.digest(whole.files))
          val lists = Seq(
            "origin" -> read.origin, "keys" -> names,
            "predicates" -> read.predicates.toSeq.sorted, "files" -> read.files.toSeq.sorted)
          for ((name, items) <- lists) items.foldLeft(root.putArray(name))(_ add _)
          read.columns.filter(column => used(column._1))
            .foldLeft(root.putObject("columns"))((all, column) => all.put(column._1, column._2))
          root.toString
        }).orNull
      case _ => null
    }
  }

  /** From a filter file's description. One with features, or with no source, serves no query. */
  def read(description: Array[Byte]): Option[Record] = {
    val root = mapper.readTree(description)
    def items(list: JsonNode) = (0 until list.size).map(list.get(_))
    Option(root.get("source")).filterNot(_ => root.has("features")).map { source =>
      def texts(name: String) = items(source.get(name)).map(_.asText)
      val columns = mapper.convertValue(source.get("columns"), classOf[java.util.HashMap[String, String]])
      val byName = columns.keySet.toArray.map(name => name.toString -> columns.get(name)).toMap
      val read = Provenance(texts("origin"), byName, texts("predicates").toSet, texts("files").toSet)
      Record(texts("keys"), items(root.get("keys")).map(_.get(1).asText), read)
    }
  }
}
