package lbfspark.plugin.skipping

import java.util.Locale

import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression}
import org.apache.spark.sql.execution.FileSourceScanExec
import org.apache.spark.sql.execution.datasources.HadoopFsRelation
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Span
import lbfspark.plugin.shims.Reflection.call

/**
 * Delta rules out files by its log, in the snapshot that the query is pinned to, as if the ranges
 * were in the query's text. Deletion vectors go by a row's place in its file, which skipping keeps.
 */
private[skipping] object Delta {

  /** Delta asks its log with a Spark job. For fewer files, their footers are quicker. */
  val FilesWorthAJob = 32

  private val MostRanges = 32
  // Not decimals, which some writers log as floats.
  private val LoggedTypes =
    Set[DataType](ShortType, IntegerType, LongType, DateType, TimestampType, StringType)
  // The log cuts text after 32 characters, and older writers then rounded a maximum down.
  private val TrustedBytes = 32
  private val HarmlessOptions = Set("path", "versionasof", "timestampasof", "serialization.format")

  def compares(files: HadoopFsRelation, column: Attribute): Boolean = {
    val session = files.sparkSession.sessionState.conf
    Parquet.compares(column.dataType) && field(files, column.name).nonEmpty &&
    files.options.keys
      .map(_.toLowerCase(Locale.ROOT))
      .forall(name => HarmlessOptions(name) || name.startsWith("delta.")) &&
    !session.ignoreCorruptFiles && !session.ignoreMissingFiles
  }

  def predicates(scan: FileSourceScanExec, wanted: Seq[Wanted]): Seq[Expression] = for {
    // MERGE chooses its files beforehand, and its index takes no predicate.
    each <- wanted if scan.relation.location.getClass.getSimpleName == "PreparedDeltaFileIndex"
    column <- scan.output.find(_.name == each.name) if LoggedTypes(each.kind)
    spans = Span.coarsened(each.domain.spans, MostRanges).map {
      case Span(low: Array[Byte], high) => Span(low.take(TrustedBytes).takeWhile(_ >= 0), high)
      case other => other
    }
    offer <- Offer.of(each, Span.union(spans))
  } yield offer.predicate(column)

  /** A column's name in the files. There is none to go by if they are read by field id. */
  def storedName(files: HadoopFsRelation, name: String): Option[String] =
    Some(call(call(files.fileFormat, "columnMappingMode"), "name")).collect {
      case "none" => name
      case "name" => field(files, name).get.metadata.getString("delta.columnMapping.physicalName")
    }

  private def field(files: HadoopFsRelation, name: String) =
    call(files.fileFormat, "referenceSchema").asInstanceOf[StructType].find(_.name == name)
}
