package lbfspark.plugin.formats

import java.util.{Locale, TimeZone}

import scala.util.Try

import com.fasterxml.jackson.databind.ObjectMapper
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.FileSourceScanExec
import org.apache.spark.sql.execution.datasources._
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.sql.types._

import lbfspark.plugin.reasons._
import lbfspark.plugin.shims.HadoopSettings
import lbfspark.plugin.skipping._

/** Parquet or ORC: files whose footers hold statistics. This says when those can be believed. */
abstract class FooterTable(name: String, format: Class[_ <: FileFormat])
    extends FileTable
    with FooterReader {

  /** Whether a column of this type can be skipped by, in a file that stores it as expected. */
  private[formats] def compares(dataType: DataType): Boolean

  /**
   * How the settings begin that only bear on writing, or that the tests read with: Spark's, after
   * `spark.sql.parquet.`, and the library's own, after `parquet.`. Likewise for ORC.
   */
  protected def knownSettings: Seq[String]

  /** The known settings, after `spark.sql.`, that can change a value of this type. */
  protected def settingsOfValues(dataType: DataType): Seq[String]

  protected def wrap(skipping: FooterSkipping): FileFormat

  override protected def recognises(files: HadoopFsRelation): Boolean =
    files.fileFormat.getClass == format && isListedBySpark(files)

  override protected def readerName: String = name

  override def skipsInTasks(table: LogicalPlan, column: Attribute): Boolean =
    !isPartition(relation(table), column.name)

  override private[formats] def whyNotInFiles(files: HadoopFsRelation, column: Attribute) =
    whyNotReadPlainly(files, column).orElse(whyNotCompared(files, column))

  override private[formats] def skippingInFiles(
      scan: FileSourceScanExec,
      filters: Seq[ColumnFilter],
      metrics: SkipMetrics): FileSourceScanExec = {
    val files = scan.relation
    val format = wrap(FooterSkipping(files.fileFormat, this, filters, metrics))
    scan.copy(relation = files.copy(fileFormat = format)(files.sparkSession))
  }

  override private[formats] def readingInFiles(files: HadoopFsRelation, column: Attribute) =
    whyNotReadPlainly(files, column)
      .toLeft(())
      .flatMap(_ => decoding(files, column))
      .map(column.name +: _)

  /** All but the column's name that decides what this format's reader gives for it. */
  private[formats] def decoding(
      files: HadoopFsRelation,
      column: Attribute): Either[Reason, Seq[String]] = {
    val conf = files.sparkSession.sessionState.conf
    val settings =
      Seq("caseSensitive", s"$name.enableVectorizedReader") ++ settingsOfValues(column.dataType)
    val zones = Seq(conf.sessionLocalTimeZone, TimeZone.getDefault.getID)
    whyNotKnown(files, column).toLeft(
      name +: settings.map(key =>
        conf.getConfString(s"spark.sql.$key").toLowerCase(Locale.ROOT)) ++:
        zones.filter(_ => FooterTable.Temporal(column.dataType)))
  }

  private[formats] def whyNotCompared(files: HadoopFsRelation, column: Attribute) =
    unlessCompared(column, compares(column.dataType)).orElse(whyNotKnown(files, column))

  /**
   * Any setting of this format, or of all files, that is off its default must be a known one. Spark
   * consults none of its own that it has not declared.
   */
  private def whyNotKnown(files: HadoopFsRelation, column: Attribute) = {
    val (session, defaults) = (files.sparkSession, new SQLConf)
    val scopes = Seq("", "spark.sql.", "spark.sql.legacy.").map(scope => s"$scope$name.")
    val settings =
      HadoopSettings.startingWith(scopes.head, session.sparkContext.hadoopConfiguration)
    val unknown = for {
      (key, value) <- (settings ++ session.sessionState.conf.getAllConfs).toSeq
      scope <- (scopes :+ FooterTable.OfAllFiles).find(key.startsWith)
      known = if (scope == FooterTable.OfAllFiles) FooterTable.KnownOfAllFiles else knownSettings
      if !known.exists(start => s"$key=${value.toLowerCase}".startsWith(scope + start))
      if scope == scopes.head || Internals.isASetting(key)
      if !Try(defaults.getConfString(key)).toOption.exists(_.equalsIgnoreCase(value))
    } yield key
    unless(column.name != FooterTable.RowIndex)(NotAStoredColumn(column.name))
      .orElse(unknown.sorted.headOption.map(ReaderSetting))
  }

  /** A damaged file ends where its reader meets the damage, which skipping would change. */
  private[formats] def whyNotReadWhole(files: HadoopFsRelation)(
      isKnownOption: String => Boolean) = {
    val session = files.sparkSession.sessionState.conf
    val ignoring = Seq(SQLConf.IGNORE_CORRUPT_FILES, SQLConf.IGNORE_MISSING_FILES)
    val options = files.options.keys.filterNot(key => isKnownOption(key.toLowerCase(Locale.ROOT)))
    (options ++ ignoring.filter(session.getConf(_)).map(_.key)).headOption.map(ReaderSetting)
  }

  /** None if a column holds every value that the files store under its name, and nothing else. */
  private def whyNotReadPlainly(files: HadoopFsRelation, column: Attribute): Option[Reason] = {
    val isByName = files.schema.find(_.name == column.name).exists(FooterTable.isReadByName)
    unless(isByName)(NotAStoredColumn(column.name))
      .orElse(whyNotReadWhole(files)(isKnownOption))
  }

  /**
   * Spark's reader declares the options that it consults. It also passes each on as a setting of
   * Hadoop or of the format's library, and all of those have a dot in their names.
   */
  private def isKnownOption(key: String) = FooterTable.KnownOptions(key) ||
    !key.contains('.') && !FooterTable.Consulted(key) || key.startsWith("fs.") ||
    knownSettings.exists(start => key.startsWith(s"$name.$start"))
}

object FooterTable {
  val Temporal: Set[DataType] = Set(DateType, TimestampType, TimestampNTZType)
  val OfAllFiles = "spark.sql.files."
  val KnownOfAllFiles: Seq[String] =
    Seq("maxPartition", "minPartition", "openCost", "maxRecordsPerFile", "ignoreInvalidPartition")

  // These choose files or say how they were written, and change no value.
  val KnownOptions: Set[String] =
    Set("path", "paths", "basepath", "mergeschema", "recursivefilelookup", "pathglobfilter") ++
      Set("modifiedbefore", "modifiedafter", "compression", "serialization.format") +
      "__partition_columns" + "partitionoverwritemode" + "maxrecordsperfile" + FileStamp.JustListed
  val Consulted: Set[String] =
    (parquet.ParquetOptions.getAllOptions ++ orc.OrcOptions.getAllOptions ++
      FileIndexOptions.getAllOptions + "ignoreCorruptFiles").map(_.toLowerCase(Locale.ROOT)).toSet

  // Notes on a column, in the names of Spark's own, that no reader of files consults
  private val KnownMetadata = Set("__CHAR_VARCHAR_TYPE_STRING", "__autoGeneratedAlias") ++
    Set("HIVE_TYPE_STRING", "spark.watermarkDelayMs")

  /**
   * The readers consult only notes that Spark has named, as `parquet.field.id`, `EXISTS_DEFAULT`
   * and `__metadata_col` are. A plain word, such as `comment` or JDBC's `scale`, is none of those.
   */
  def isReadByName(field: StructField): Boolean = {
    var isKnown = true
    new ObjectMapper().readTree(field.metadata.json).fieldNames.forEachRemaining { name =>
      isKnown &&= KnownMetadata(name) || name.matches("[a-z]\\w*")
    }
    isKnown
  }

  // Spark fills a column of this name with the rows' positions, whatever the file stores.
  val RowIndex: String = parquet.ParquetFileFormat.ROW_INDEX_TEMPORARY_COLUMN_NAME
}
