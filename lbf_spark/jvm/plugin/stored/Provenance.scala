package lbfspark.plugin.stored

import java.security.MessageDigest
import java.util.{Base64, TimeZone, UUID}

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.planning.PhysicalOperation
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.datasources.{HadoopFsRelation, LogicalRelation}
import org.apache.spark.sql.execution.datasources.v2.DataSourceV2ScanRelation
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types._
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.plugin.graph.Scans
import lbfspark.plugin.shims.IcebergScan

/**
 * What a scan reads. A filter covers a query's scan if it read each of its columns alike, under the
 * same settings and none but its predicates, from all of its files. Only what `Recordable` lists is
 * described, so nothing else can be equal. `origin` is for people, and the values of the rest are
 * digests.
 */
case class Provenance(
    origin: Seq[String],
    columns: Map[String, String],
    predicates: Set[String],
    settings: Map[String, String],
    files: Set[String])

object Provenance {

  /** None unless the plan is a scan of Parquet, ORC or Iceberg. */
  def of(scan: LogicalPlan): Option[Provenance] = scan match {
    case PhysicalOperation(_, filters, leaf) if Scans.isScan(scan) =>
      val predicates = filters.filter(Recordable.isPredicate)
      def read(origin: Seq[String], identity: Attribute => Option[Any], files: Seq[Any]) = {
        val columns =
          for (column <- leaf.output if Recordable.isType(column.dataType);
            known <- identity(column))
            yield column.name -> digest((column.dataType.catalogString, known, zones(column)))
        val settings =
          Recordable.otherSettings().map { case (name, value) => name -> digest(value) }
        Provenance(
          origin,
          columns.toMap,
          predicates.map(digest).toSet,
          settings,
          files.map(digest).toSet)
      }
      leaf match {
        case table: LogicalRelation =>
          Scans
            .files(table)
            .filter(files => Scans.isColumnar(files) && Scans.isListedBySpark(files))
            .map { files =>
              val format = files.fileFormat.toString.toLowerCase
              val origin =
                table.catalogTable.fold(format +: files.location.rootPaths.map(_.toString)) {
                  known =>
                    Seq("table", known.identifier.quotedString)
                }
              read(
                origin,
                column => Some(format).filter(_ => Scans.isReadPlainly(files, column)),
                listing(files, predicates))
            }
        // A metadata column, such as `_deleted`, changes which rows are read.
        case table: DataSourceV2ScanRelation
            if Scans.isIceberg(table) && table.output.forall(isData(table, _)) =>
          val origin = Seq("table", table.relation.table.name)
          Some(
            read(
              origin,
              column =>
                Some(new IcebergScan(table.scan).column(column.name).fold("")(_.description)),
              new IcebergScan(table.scan).files.map(file => (file.path, file.deletes))
            ))
        case _ => None
      }
    case _ => None
  }

  private def isData(table: DataSourceV2ScanRelation, column: Attribute) =
    table.relation.table.columns.exists(_.name == column.name)

  /** Spark's listing may be an old one, so each size and time is asked for again. */
  private def listing(files: HadoopFsRelation, predicates: Seq[Expression]): Seq[Any] = {
    val onFolders = predicates.filter(
      _.references.forall(column => files.partitionSchema.fieldNames.contains(column.name)))
    val listed =
      for (folder <- files.location.listFiles(onFolders, Nil); file <- folder.files)
        yield (folder, file)
    val conf = files.sparkSession.sessionState.newHadoopConfWithOptions(files.options)
    val now = listed
      .map(_._2.getPath.getParent)
      .distinct
      .flatMap(folder => folder.getFileSystem(conf).listStatus(folder))
      .map(file => file.getPath -> (file.getLen, file.getModificationTime))
      .toMap
    listed.map { case (folder, file) =>
      (
        file.getPath.toString,
        file.getLen,
        now.get(file.getPath),
        folder.values.toSeq(files.partitionSchema))
    }
  }

  /** Readers convert old dates and local times by these. */
  private def zones(column: Attribute) =
    if (Seq(DateType, TimestampType, TimestampNTZType).contains(column.dataType)) {
      Seq(SQLConf.get.sessionLocalTimeZone, TimeZone.getDefault.getID)
    } else Nil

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
      case _: String | _: Number | _: java.lang.Boolean | _: Character | _: Decimal |
          _: Enumeration#Value =>
        value.toString
      case items: scala.collection.Set[_] => list("set", items.toSeq.map(spelt).sorted.iterator)
      case items: scala.collection.Seq[_] => list("list", items.iterator)
      case fields: Product =>
        list(fields.productPrefix, fields.productIterator)
      case _ => UUID.randomUUID.toString
    }
  }
}
