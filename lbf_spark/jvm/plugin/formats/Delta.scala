package lbfspark.plugin.formats

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.Path
import org.apache.spark.sql.catalyst.expressions.{
  Attribute, AttributeReference, Expression, ExpressionSet
}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.FileSourceScanExec
import org.apache.spark.sql.execution.datasources.{
  FileFormat, FileStatusWithMetadata, HadoopFsRelation, LogicalRelation, PartitionDirectory
}
import org.apache.spark.sql.types._

import lbfspark.plugin.graph.Scans
import lbfspark.plugin.indexes.WantedRows
import lbfspark.plugin.reasons.{NotAStoredColumn, ReaderSetting}
import lbfspark.plugin.shims.Reflection.call
import lbfspark.plugin.skipping._

/**
 * Delta rules out files by its log, in the snapshot that the query is pinned to. The rest are
 * skipped in as Parquet. Deletion vectors go by a row's place in its file, which skipping keeps.
 */
object Delta extends FileTable {
  private val Package = "org.apache.spark.sql.delta"
  private val Switch = "spark.databricks.delta.stats.skipping"
  private val StoredAs = "delta.columnMapping.physicalName"
  private val DeletionVector = "row_index_filter_id_encoded"
  private val KnownOptions = Set("path", "versionasof", "timestampasof", "serialization.format")

  // The log is JSON, and only integers are sure to survive that. Writers round decimals, mend text
  // that is not UTF-8, and can drop the sign of a year.
  private val LoggedTypes = Set[DataType](ShortType, IntegerType, LongType)
  private val MostRanges = 32

  // Delta asks its log with a Spark job. For fewer files, their footers are quicker.
  private val FilesWorthAJob = 32

  /** Whether this scan reads the files that a MERGE has chosen. */
  def isMergeTarget(scan: LogicalPlan): Boolean = Scans.files(scan).exists(isChosenByMerge)

  override protected def readerName: String = "delta"

  override def origin(table: LogicalPlan): Option[Seq[String]] =
    super.origin(table).filter(_ => isPinned(relation(table)))

  override def reopening(table: LogicalPlan, columns: Seq[Attribute]): Map[String, String] =
    Map.empty

  override def isPast(table: LogicalPlan): Boolean =
    isPinned(relation(table)) && call(relation(table).location, "versionScanned") != None

  /** Delta has listed the files under these predicates already. Any others would cost a job. */
  override protected def listed(
      files: HadoopFsRelation,
      predicates: Seq[Expression]): Seq[PartitionDirectory] =
    if (!isPinned(files)) super.listed(files, predicates)
    else {
      val prepared = call(call(files.location, "preparedScan"), "allFilters")
      files.location.listFiles(prepared.asInstanceOf[ExpressionSet].toSeq, Nil)
    }

  override protected def deletionsOf(file: FileStatusWithMetadata): Seq[String] =
    file.metadata.get(DeletionVector).map(_.toString).toSeq

  override private[formats] def isReadAlike(
      files: HadoopFsRelation,
      file: Path,
      columns: Seq[StructField],
      conf: => Configuration): Boolean = Parquet.isReadAlike(files, file, columns, conf)

  override protected def recognises(files: HadoopFsRelation): Boolean =
    files.fileFormat.getClass.getName == s"$Package.DeltaParquetFileFormat" &&
      (isPinned(files) || isChosenByMerge(files))

  override def skipsByFields(table: LogicalPlan): Boolean = mapping(relation(table)) == "none"

  override private[formats] def inBlocks(
      format: FileFormat,
      wanted: Seq[scala.collection.Map[String, WantedRows]],
      metrics: SkipMetrics): FileFormat = Parquet.inBlocks(format, wanted, metrics)

  /**
   * Delta shows `_metadata.row_index` only in a table with deletion vectors or row tracking. So
   * this asks for the column that Spark's reader fills for it.
   */
  override def numbered(stored: LogicalPlan): Option[(LogicalPlan, Expression)] = {
    val (table, files) = (stored.asInstanceOf[LogicalRelation], relation(stored))
    val number = AttributeReference(FooterTable.RowIndex, LongType)()
    val schema = files.dataSchema.add(number.name, LongType)
    val wider = files.copy(dataSchema = schema)(files.sparkSession)
    if (table.output.exists(_.name.equalsIgnoreCase(number.name))) None
    else Some((table.copy(relation = wider, output = table.output :+ number), number))
  }

  override protected def canBeOverwritten: Boolean = false

  override private[formats] def whyNotInFiles(files: HadoopFsRelation, column: Attribute) =
    whyNotReadPlainly(files, column).orElse(Parquet.whyNotCompared(files, column))

  /** With column mapping, a column that is renamed keeps its stored name and its id. */
  override private[formats] def readingInFiles(files: HadoopFsRelation, column: Attribute) =
    whyNotReadPlainly(files, column).toLeft(()).flatMap(_ => Parquet.decoding(files, column)).map {
      decoding =>
        val notes = field(files, column.name).get.metadata
        val stored = storedName(files, column.name)
          .map(name => s"name $name")
          .getOrElse(s"id ${notes.getLong("delta.columnMapping.id")}")
        val default = Seq("EXISTS_DEFAULT").filter(notes.contains).map(notes.getString)
        "delta" +: stored +: decoding ++: default
    }

  private def whyNotReadPlainly(files: HadoopFsRelation, column: Attribute) = {
    val isOn = files.sparkSession.sessionState.conf.getConfString(Switch, "true").trim.toBoolean
    unless(isOn)(ReaderSetting(Switch))
      .orElse(unless(field(files, column.name).nonEmpty)(NotAStoredColumn(column.name)))
      .orElse(Parquet.whyNotReadWhole(files)(key => KnownOptions(key) || key.startsWith("delta.")))
  }

  override private[formats] def skippingInFiles(
      scan: FileSourceScanExec,
      filters: Seq[ColumnFilter],
      metrics: SkipMetrics): FileSourceScanExec = {
    val files = scan.relation
    val inLog = for {
      filter <- filters if isPinned(files) && LoggedTypes(filter.dataType)
      if filter.fields.isEmpty && filter.isComparable()
      ranges <- RangePredicate.of(filter, filter.domain.spans, MostRanges)
    } yield ranges.expression(scan.output.find(_.name == filter.name).get)
    val byLog = new PrunedFileIndex(scan, metrics) {
      override def prune(listed: Listing, listAgain: Seq[Expression] => Listing): Listing =
        if (inLog.nonEmpty && listed.map(_.files.size).sum > FilesWorthAJob) listAgain(inLog)
        else listed
    }.prunedScan
    val stored = filters.flatMap(each => storedName(files, each.name).map(n => each.copy(name = n)))
    if (stored.isEmpty) byLog else Parquet.skippingInFiles(byLog, stored, metrics)
  }

  private def isPinned(files: HadoopFsRelation) =
    files.location.getClass.getName == s"$Package.stats.PreparedDeltaFileIndex"

  private def isChosenByMerge(files: HadoopFsRelation) =
    files.location.getClass.getName == s"$Package.files.TahoeBatchFileIndex"

  /** A column's name in the files. There is none to go by if they are read by field id. */
  private def storedName(files: HadoopFsRelation, name: String): Option[String] =
    Some(mapping(files)).collect {
      case "none" => name
      case "name" => field(files, name).get.metadata.getString(StoredAs)
    }

  private def mapping(files: HadoopFsRelation) =
    call(call(files.fileFormat, "columnMappingMode"), "name")

  private def field(files: HadoopFsRelation, name: String) =
    call(files.fileFormat, "referenceSchema").asInstanceOf[StructType].find(_.name == name)
}
