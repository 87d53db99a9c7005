package lbfspark.plugin.formats

import java.util.Locale

import scala.util.Try
import scala.util.matching.Regex

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.Path
import org.apache.spark.sql.catalyst.expressions.{
  Attribute, Expression, GetStructField, PlanExpression, ScalaUDF
}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.{FileSourceScanExec, SparkPlan}
import org.apache.spark.sql.execution.datasources._
import org.apache.spark.sql.types.{StringType, StructField, StructType}

import lbfspark.plugin.filters.{Keys, Span}
import lbfspark.plugin.graph.Scans
import lbfspark.plugin.indexes.WantedRows
import lbfspark.plugin.reasons._
import lbfspark.plugin.skipping._

/**
 * A format that Spark's file source reads. A partition's value is Spark's own, so folders are
 * skipped alike in all of them. What is inside the files is up to each format.
 */
abstract class FileTable extends TableFormat {
  protected def recognises(files: HadoopFsRelation): Boolean

  private[formats] def whyNotInFiles(files: HadoopFsRelation, column: Attribute): Option[Reason]

  private[formats] def skippingInFiles(
      scan: FileSourceScanExec,
      filters: Seq[ColumnFilter],
      metrics: SkipMetrics): FileSourceScanExec

  private[formats] def readingInFiles(
      files: HadoopFsRelation,
      column: Attribute): Either[Reason, Seq[String]]

  /**
   * Whether no job's rights and no executor's time zone can change what it reads from this file.
   */
  private[formats] def isReadAlike(
      files: HadoopFsRelation,
      file: Path,
      columns: Seq[StructField],
      conf: => Configuration): Boolean

  /** The same format, reading only the wanted rows of the files that are named. */
  private[formats] def inBlocks(
      format: FileFormat,
      wanted: Seq[scala.collection.Map[String, WantedRows]],
      metrics: SkipMetrics): FileFormat = format

  /** The name by which Spark's reader opens its files again. */
  protected def readerName: String

  /** The columns that a schema must list for these to be read as they are now. */
  protected def schemaFor(all: StructType, wanted: Set[String]): Seq[StructField] =
    all.filter(field => wanted(field.name))

  protected def deletionsOf(file: FileStatusWithMetadata): Seq[String] = Nil

  /** Whether one path can hold one thing today and another tomorrow. */
  protected def canBeOverwritten: Boolean = true

  override def recognises(table: LogicalPlan): Boolean = Scans.files(table).exists(recognises(_))

  override def origin(table: LogicalPlan): Option[Seq[String]] = Some(
    table.asInstanceOf[LogicalRelation].catalogTable match {
      case Some(known) => Seq("table", known.identifier.quotedString)
      case None => readerName +: relation(table).location.rootPaths.map(_.toString)
    })

  /**
   * The roots are what a pattern matched, so the pattern is kept too. Other options may be secret.
   */
  override def reopening(table: LogicalPlan, columns: Seq[Attribute]): Map[String, String] =
    if (table.asInstanceOf[LogicalRelation].catalogTable.nonEmpty) Map.empty
    else {
      val (files, options) = (relation(table), pathInSql(table).toMap ++ optionsOf(table))
      val conf = files.sparkSession.sessionState.newHadoopConfWithOptions(files.options)
      def qualified(path: String) = new Path(path).getFileSystem(conf).makeQualified(new Path(path))
      val paths = for {
        name <- Seq("path", "basepath", FileTable.CopyOf)
        path <- options.get(name).map(qualified)
        if name != "path" || files.location.rootPaths != Seq(path)
      } yield name -> path.toString
      val wanted = columns.map(_.name).toSet
      val schema =
        schemaFor(files.dataSchema, wanted).filterNot(each => isPartition(files, each.name)) ++
          files.partitionSchema.filter(field => wanted(field.name))
      options.filter(option => FileTable.OptionsThatFindFiles(option._1)) ++ paths ++
        Seq("schema" -> StructType(schema.map(each => StructField(each.name, each.dataType))).toDDL)
          .filter(_ => schema.nonEmpty)
    }

  override def isPart(table: LogicalPlan): Boolean =
    roots(table).size > 1 || FileStamp.OptionsThatPickFiles.exists(optionsOf(table).contains)

  override def files(table: LogicalPlan, predicates: Seq[Expression]): Seq[DataFile] =
    describe(relation(table), listed(relation(table), predicates)).flatten

  /** Spark has already narrowed a catalog's table to the partitions that are read. */
  override def bytes(table: LogicalPlan, predicates: Seq[Expression]): BigInt =
    if (relation(table).location.isInstanceOf[PartitioningAwareFileIndex])
      listed(relation(table), predicates).map(_.files.map(_.getLen).sum).sum
    else super.bytes(table, predicates)

  override def whyNotSkipped(table: LogicalPlan, column: Attribute): Option[Reason] =
    if (!isPartition(relation(table), column.name)) whyNotInFiles(relation(table), column)
    else whyNotByFolder(column)

  override def roots(table: LogicalPlan): Seq[Path] = relation(table).location.rootPaths

  override def reading(table: LogicalPlan, column: Attribute): Either[Reason, Seq[String]] =
    if (isPartition(relation(table), column.name))
      whyNotByFolder(column).toLeft(Seq("partition", column.name))
    else readingInFiles(relation(table), column)

  /** A plain listing also keeps Delta from applying its deletion vectors. */
  override def storedRows(table: LogicalPlan)(keep: DataFile => Boolean): LogicalPlan = {
    val files = relation(table)
    val listing = new ListedFiles(only(files, files.location.listFiles(Nil, Nil), keep), files)
    val narrow = files.copy(location = listing, bucketSpec = None)(files.sparkSession)
    table.asInstanceOf[LogicalRelation].copy(relation = narrow, catalogTable = None)
  }

  /** A plan that already reads `_metadata` has only the fields of it that it uses. */
  override def numbered(stored: LogicalPlan): Option[(LogicalPlan, Expression)] = {
    val table = stored.asInstanceOf[LogicalRelation].withMetadataColumns()
    val facts = table.getMetadataAttributeByName(FileFormat.METADATA_NAME)
    val position = facts.dataType.asInstanceOf[StructType].fieldNames.indexOf("row_index")
    if (position < 0) None else Some((table, GetStructField(facts, position)))
  }

  /** A format that splits no file, as Delta's may not, counts its rows by itself from the first. */
  override def readingBlocks(
      scan: SparkPlan,
      wanted: Seq[scala.collection.Map[String, WantedRows]],
      metrics: SkipMetrics): SparkPlan = scan match {
    case planned: FileSourceScanExec =>
      val files = planned.relation
      val isSplit = files.location.rootPaths
        .take(1)
        .exists(files.fileFormat.isSplitable(files.sparkSession, files.options, _))
      val format = if (isSplit) inBlocks(files.fileFormat, wanted, metrics) else files.fileFormat
      planned.copy(relation = files.copy(fileFormat = format)(files.sparkSession))
    case other => other
  }

  override def readingOnly(scan: SparkPlan, metrics: SkipMetrics)(
      keep: DataFile => Boolean): SparkPlan = scan match {
    case all: FileSourceScanExec =>
      new PrunedFileIndex(all, metrics) {
        override def prune(listed: Listing, listAgain: Seq[Expression] => Listing): Listing =
          only(all.relation, listed, keep)
      }.prunedScan
    case other => other
  }

  override def skipping(scan: SparkPlan, all: Seq[ColumnFilter], metrics: SkipMetrics): SparkPlan =
    scan match {
      case planned: FileSourceScanExec =>
        val files = planned.relation
        val (onFolders, onData) = all.partition(filter => isPartition(files, filter.name))
        // A setting can change between planning and running.
        val allowed = onData.filter(filter =>
          planned.output
            .find(_.name == filter.name)
            .exists(column => whyNotInFiles(files, column.withDataType(filter.dataType)).isEmpty))
        val narrow = if (allowed.isEmpty) planned else skippingInFiles(planned, allowed, metrics)
        val known = onFolders.filter(_.isKnown())
        readingOnly(narrow, metrics)(file =>
          known.forall { filter =>
            val at = files.partitionSchema.fieldIndex(filter.name)
            val value = Option(file.partition.get(at, filter.dataType)).map(Span.valueOf(_, 0))
            filter.meets(Extent(value.map(only => Span(only, only)), value.isEmpty))
          })
      case other => other
    }

  protected def relation(table: LogicalPlan): HadoopFsRelation = Scans.files(table).get

  protected def isListedBySpark(files: HadoopFsRelation): Boolean =
    FileTable.SparksListings(files.location.getClass.getName.stripPrefix(FileTable.Execution))

  /** Of parquet.`/t/day*`, Spark keeps the pattern only in the text of the query. */
  private def pathInSql(table: LogicalPlan): Option[(String, String)] = for {
    text <- table.origin.sqlText
    start <- table.origin.startIndex
    found <- FileTable.FileInSql.findPrefixMatchOf(text.drop(start))
  } yield "path" -> found.group(1).replace("``", "`")

  protected def isPartition(files: HadoopFsRelation, name: String): Boolean =
    files.partitionSchema.fieldNames.contains(name)

  private def optionsOf(table: LogicalPlan) =
    relation(table).options.toSeq.map { case (name, value) =>
      name.toLowerCase(Locale.ROOT) -> value
    }.toMap

  protected def listed(
      files: HadoopFsRelation,
      predicates: Seq[Expression]): Seq[PartitionDirectory] = {
    val onFolders = predicates.filter(predicate =>
      predicate.references.forall(each => isPartition(files, each.name)) &&
        !predicate.exists(e => e.isInstanceOf[PlanExpression[_]] || e.isInstanceOf[ScalaUDF]))
    files.location.listFiles(onFolders, Nil)
  }

  // Not decimals: Spark's batches read the folder d=1.5 of a decimal(5,2) as 0.15.
  private def whyNotByFolder(column: Attribute) =
    unlessCompared(column, Keys.isInteger(column.dataType) || column.dataType == StringType)

  private def only(
      files: HadoopFsRelation,
      listed: Seq[PartitionDirectory],
      keep: DataFile => Boolean) = for {
    // On Scala 2.12 a catalog's listing is lazy, and `keep` must see each file now.
    (folder, described) <- listed.toVector.zip(describe(files, listed))
    kept = folder.files.zip(described).filter(each => keep(each._2)) if kept.nonEmpty
  } yield folder.copy(files = kept.map(_._1))

  private def describe(files: HadoopFsRelation, listed: Seq[PartitionDirectory]) = {
    lazy val stamps = FileStamp.now(files, listed.flatMap(_.files).map(_.fileStatus))
    lazy val conf = files.sparkSession.sessionState.newHadoopConfWithOptions(files.options)
    val schema = files.partitionSchema
    for (folder <- listed) yield folder.files.map { file =>
      new DataFile(file.getPath.toString, file.getLen, folder.values) {
        override def stamp: Option[FileStamp] =
          if (canBeOverwritten) stamps.get(file.getPath) else None
        override def time: Long = stamp.fold(file.getModificationTime)(_.modified)
        override def inputName: String = file.getPath.toUri.toString
        override def partitionText: String = partition.toSeq(schema).mkString("/")
        override protected def deletions: Seq[String] = deletionsOf(file)

        override def id(columns: Seq[String]): Option[String] =
          if (canBeOverwritten) mark.map(each => digest(each.text, columns))
          else Some(digest("", columns))

        /** That format knew of no mark but the ETag. A change time can still vouch for the file. */
        override def idInFormat1(columns: Seq[String], indexedAt: Long): Option[String] =
          mark match {
            case Some(FileStamp.OnDisk(_, changed)) if changed < indexedAt =>
              Some(digest("", columns))
            case _ => id(columns)
          }

        override def isReadAlike(columns: Seq[String]): Boolean = {
          val stored = files.dataSchema.filter(field => columns.contains(field.name))
          Try(FileTable.this.isReadAlike(files, file.getPath, stored, conf)).getOrElse(false)
        }

        /** Spark reads as many bytes as it listed. */
        private def mark = stamp.filter(_.bytes == bytes).flatMap(_.mark)

        private def digest(mark: String, columns: Seq[String]) = {
          val values = columns.filter(schema.fieldNames.contains).map(schema.fieldIndex).map { at =>
            Option(partition.get(at, schema(at).dataType)).fold("")(value => s"=$value")
          }
          Digest.of(Seq(path, s"$bytes", s"$time", mark) ++ values)
        }
      }
    }
  }
}

private object FileTable {
  val Execution = "org.apache.spark.sql.execution."

  // The last two list the files that a stream has committed, before Spark 4.1 and since.
  val SparksListings: Set[String] = Set(
    "datasources.InMemoryFileIndex",
    "datasources.CatalogFileIndex",
    "streaming.MetadataLogFileIndex",
    "streaming.runtime.MetadataLogFileIndex")

  val FileInSql: Regex = """`?\w+`?\s*\.\s*`((?:[^`]|``)+)`""".r

  /** On the tidy copy that a job makes of a text file: the pattern of the originals. */
  val CopyOf = "lbf.copyof"

  val OptionsThatFindFiles: Set[String] =
    FileStamp.OptionsThatPickFiles + "recursivefilelookup" + "mergeschema"
}

/** CSV, JSON and the like. */
object OtherFiles extends FileTable {
  override protected def recognises(files: HadoopFsRelation): Boolean = isListedBySpark(files)

  override private[formats] def whyNotInFiles(files: HadoopFsRelation, column: Attribute) =
    Some(NoStatistics(column.name))

  override def roots(table: LogicalPlan): Seq[Path] = Nil

  /** Only their files are ever checked, so any reader will do. */
  override protected def readerName: String = "binaryFile"

  override private[formats] def isReadAlike(
      files: HadoopFsRelation,
      file: Path,
      columns: Seq[StructField],
      conf: => Configuration) = true

  override private[formats] def readingInFiles(files: HadoopFsRelation, column: Attribute) =
    Left(FormatNotIndexed())

  override private[formats] def skippingInFiles(
      scan: FileSourceScanExec,
      filters: Seq[ColumnFilter],
      metrics: SkipMetrics) = scan
}
