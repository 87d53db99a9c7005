package lbfspark.plugin.formats

import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.FileSourceScanExec
import org.apache.spark.sql.execution.datasources.HadoopFsRelation
import org.apache.spark.sql.types._

import lbfspark.plugin.graph.Scans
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
  private val KnownOptions = Set("path", "versionasof", "timestampasof", "serialization.format")

  // The log is JSON, and only integers are sure to survive that. Writers round decimals, mend text
  // that is not UTF-8, and can drop the sign of a year.
  private val LoggedTypes = Set[DataType](ShortType, IntegerType, LongType)
  private val MostRanges = 32

  // Delta asks its log with a Spark job. For fewer files, their footers are quicker.
  private val FilesWorthAJob = 32

  /** Whether this scan reads the files that a MERGE has chosen. */
  def isMergeTarget(scan: LogicalPlan): Boolean = Scans.files(scan).exists(isChosenByMerge)

  override protected def recognises(files: HadoopFsRelation): Boolean =
    files.fileFormat.getClass.getName == s"$Package.DeltaParquetFileFormat" &&
      (isPinned(files) || isChosenByMerge(files))

  override private[formats] def whyNotInFiles(files: HadoopFsRelation, column: Attribute) = {
    val isOn = files.sparkSession.sessionState.conf.getConfString(Switch, "true").trim.toBoolean
    unless(isOn)(ReaderSetting(Switch))
      .orElse(unless(field(files, column.name).nonEmpty)(NotAStoredColumn(column.name)))
      .orElse(Parquet.whyNotReadWhole(files)(key => KnownOptions(key) || key.startsWith("delta.")))
      .orElse(Parquet.whyNotCompared(files, column))
  }

  override private[formats] def skippingInFiles(
      scan: FileSourceScanExec,
      filters: Seq[ColumnFilter],
      metrics: SkipMetrics): FileSourceScanExec = {
    val files = scan.relation
    val inLog = for {
      filter <- filters if isPinned(files) && LoggedTypes(filter.dataType) && filter.isComparable()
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
    Some(call(call(files.fileFormat, "columnMappingMode"), "name")).collect {
      case "none" => name
      case "name" => field(files, name).get.metadata.getString("delta.columnMapping.physicalName")
    }

  private def field(files: HadoopFsRelation, name: String) =
    call(files.fileFormat, "referenceSchema").asInstanceOf[StructType].find(_.name == name)
}
