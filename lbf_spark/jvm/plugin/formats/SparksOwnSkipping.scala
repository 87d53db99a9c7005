package lbfspark.plugin.formats

import scala.util.Try

import org.apache.spark.paths.SparkPath
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, IsNotNull}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.datasources.{FileFormat, PartitionedFile}
import org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.sql.sources.Filter
import org.apache.spark.sql.types.{StructField, StructType}

import lbfspark.plugin.graph.Scans
import lbfspark.plugin.report.SkippedAnyway
import lbfspark.plugin.skipping.OpenedFile

/**
 * Spark's Parquet reader skips by a scan's own predicates, through statistics, dictionaries and
 * Bloom filters. Skipping such a file by an index saves its footer and no row, so the reports must
 * know. No query waits for this: only `explain` and the event log ask.
 */
final class SparksOwnSkipping private (
    format: FileFormat,
    columns: StructType,
    options: Map[String, String],
    filters: Seq[Filter]) {

  /** Takes the files' paths and sizes. */
  def among(files: Seq[(String, Long)]): SkippedAnyway = {
    val count = files.size.min(SparksOwnSkipping.FilesSampled)
    val sample = Vector.tabulate(count)(at => files((2 * at + 1) * files.size / (2 * count)))
    new SkippedAnyway(() => Try(shareOf(sample, SparkSession.active)).getOrElse(0.0))
  }

  private def shareOf(files: Seq[(String, Long)], session: SparkSession): Double = {
    val open = format.buildReaderWithPartitionValues(
      session,
      columns,
      new StructType,
      columns,
      filters,
      options + (FileFormat.OPTION_RETURNING_BATCH -> "false"),
      session.sessionState.newHadoopConfWithOptions(options)
    )
    val unread = files.count { case (path, bytes) =>
      val opened =
        open(PartitionedFile(InternalRow.empty, SparkPath.fromPathString(path), 0, bytes))
      try ParquetPages.rowsToRead(opened).contains(0L)
      finally OpenedFile.close(opened)
    }
    unread.toDouble / files.size.max(1)
  }
}

object SparksOwnSkipping {
  private val FilesSampled = 4

  /** None if the scan has no predicate that Spark's Parquet reader could skip by. */
  def of(scan: LogicalPlan): Option[SparksOwnSkipping] = {
    val (table, files) = (Scans.leaf(scan).get, Scans.files(scan))
    def isStored(column: Attribute) = files.forall(_.dataSchema.names.contains(column.name))
    val pushed = for {
      written <- Scans.predicates(scan)
      predicate = written.transform { case column: Attribute =>
        Scans.storedColumn(table, column).getOrElse(column)
      }
      if !predicate.isInstanceOf[IsNotNull] && predicate.references.forall(isStored)
      filter <- Internals.asSourceFilter(predicate)
    } yield predicate -> filter
    val names = pushed.flatMap(_._1.references).map(_.name).toSet
    val all = files.fold(table.schema)(_.dataSchema)
    val columns = StructType(all.filter((field: StructField) => names(field.name)))
    Some(files.fold[FileFormat](new ParquetFileFormat)(_.fileFormat)).collect {
      case format: ParquetFileFormat if pushed.nonEmpty =>
        val options = files.fold(Map[String, String]())(_.options)
        new SparksOwnSkipping(format, columns, options, pushed.map(_._2))
    }
  }
}
