package lbfspark.plugin.stored

import java.security.MessageDigest
import java.util.{Base64, UUID}

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.planning.PhysicalOperation
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.datasources.LogicalRelation
import org.apache.spark.sql.execution.datasources.v2.DataSourceV2ScanRelation
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types._
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.plugin.rules.{Costs, Safety}
import lbfspark.plugin.shims.Iceberg

/**
 * What a scan reads. A filter covers a query's scan if it read each of its columns alike, under
 * none but its predicates, from all of its files. `origin` is for people, and the rest are digests.
 */
case class Provenance(origin: Seq[String], columns: Map[String, String], predicates: Set[String], files: Set[String])

object Provenance {

  /** None unless the plan is a repeatable scan of Parquet, ORC or Iceberg. */
  def of(scan: LogicalPlan): Option[Provenance] = scan match {
    case PhysicalOperation(_, filters, leaf) if Safety.whyUnrepeatable(scan).isEmpty =>
      def read(origin: Seq[String], settings: Attribute => Any, files: Seq[Any]) = Provenance(
        origin,
        leaf.output.map(column => column.name -> digest((column.dataType.catalogString, settings(column)))).toMap,
        filters.map(digest).toSet,
        files.map(digest).toSet)
      leaf match {
        case table: LogicalRelation => Costs.files(table).filter(Safety.isColumnar).map { files =>
          val origin = table.catalogTable.map(t => Seq("table", t.identifier.quotedString))
            .getOrElse(files.fileFormat.toString.toLowerCase +: files.location.rootPaths.map(_.toString))
          val options = files.options.toSeq.map { case (name, value) => (name.toLowerCase, value) }
            .filterNot(option => Set("path", "paths", "basepath", "mergeschema", "serialization.format")(option._1))
              .sorted
          val listing = for (folder <- files.location.listFiles(filters, Nil); file <- folder.files)
            yield (file.getPath.toString, file.getLen, file.getModificationTime,
              folder.values.toSeq(files.partitionSchema))
          read(origin, column => (files.fileFormat.toString, options, readingSettings(column)), listing)
        }
        case table: DataSourceV2ScanRelation =>
          val origin = Seq("table", table.relation.table.name)
          Some(read(origin, column => Iceberg.fieldId(table.scan, column.name), Iceberg.files(table.scan)))
        case _ => None
      }
    case _ => None
  }

  /** What besides its name and type decides a column's values. */
  private def readingSettings(column: Attribute) = {
    val conf = SQLConf.get
    val isTime = Seq("date", "timestamp").exists(column.dataType.catalogString.contains)
    val fieldIds = conf.getConfString("spark.sql.parquet.fieldId.read.enabled").toBoolean
    (conf.getAllConfs.filter(setting => isTime && setting._1.matches("(?i).*(RebaseModeInRead|int96).*")).toSeq.sorted,
      Seq("EXISTS_DEFAULT").filter(column.metadata.contains).map(column.metadata.getString),
      if (fieldIds) column.metadata.json else "")
  }

  def digest(value: Any): String =
    Base64.getEncoder.encodeToString(
      MessageDigest.getInstance("SHA-256").digest(spelt(value).getBytes("UTF-8")).take(15))

  /** Every field, unlike a plan's printed text. What is not known here equals nothing. */
  private def spelt(value: Any): String = {
    def list(name: String, items: Iterator[Any]) =
      items.map(spelt).map(text => s"${text.length}:$text").mkString(s"$name(", "", ")")
    value match {
      case null => "null"
      case column: Attribute => list("column", Iterator(column.name))
      case kind: DataType => kind.json
      case text: UTF8String => spelt(text.getBytes)
      case bytes: Array[Byte] => Base64.getEncoder.encodeToString(bytes)
      case _: String | _: Number | _: java.lang.Boolean | _: Character | _: Decimal | _: Enumeration#Value =>
        value.toString
      case items: scala.collection.Set[_] => list("set", items.toSeq.map(spelt).sorted.iterator)
      case items: scala.collection.Seq[_] => list("list", items.iterator)
      case fields: Product if !value.isInstanceOf[SubqueryExpression] =>
        list(fields.productPrefix, fields.productIterator)
      case _ => UUID.randomUUID.toString
    }
  }
}
