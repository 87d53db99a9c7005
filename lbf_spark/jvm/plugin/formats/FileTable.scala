package lbfspark.plugin.formats

import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.{FileSourceScanExec, SparkPlan}
import org.apache.spark.sql.execution.datasources._
import org.apache.spark.sql.types.StringType

import lbfspark.plugin.filters.{Keys, Span}
import lbfspark.plugin.graph.Scans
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

  override def recognises(table: LogicalPlan): Boolean = Scans.files(table).exists(recognises(_))

  override def files(table: LogicalPlan, predicates: Seq[Expression]): Seq[DataFile] = {
    val files = relation(table)
    val onFolders = predicates.filter(_.references.forall(each => isPartition(files, each.name)))
    describe(files, files.location.listFiles(onFolders, Nil)).flatten
  }

  override def whyNotSkipped(table: LogicalPlan, column: Attribute): Option[Reason] =
    if (!isPartition(relation(table), column.name)) whyNotInFiles(relation(table), column)
    else // Not decimals: Spark's batches read the folder d=1.5 of a decimal(5,2) as 0.15.
      unlessCompared(column, Keys.isInteger(column.dataType) || column.dataType == StringType)

  override def readingOnly(scan: SparkPlan, metrics: SkipMetrics)(
      keep: DataFile => Boolean): SparkPlan = scan match {
    case all: FileSourceScanExec =>
      new PrunedFileIndex(all, metrics) {
        override def prune(listed: Listing, listAgain: Seq[Expression] => Listing): Listing = for {
          (folder, described) <- listed.zip(describe(all.relation, listed))
          kept = folder.files.zip(described).filter(each => keep(each._2)) if kept.nonEmpty
        } yield folder.copy(files = kept.map(_._1))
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
          planned.output.find(_.name == filter.name).exists(whyNotInFiles(files, _).isEmpty))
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
    Set[Class[_]](classOf[InMemoryFileIndex], classOf[CatalogFileIndex])(files.location.getClass)

  protected def isPartition(files: HadoopFsRelation, name: String): Boolean =
    files.partitionSchema.fieldNames.contains(name)

  /** Spark's listing may be an old one, so an identity asks for the file's size and time again. */
  private def describe(files: HadoopFsRelation, listed: Seq[PartitionDirectory]) = {
    lazy val now = {
      val conf = files.sparkSession.sessionState.newHadoopConfWithOptions(files.options)
      val folders = listed.flatMap(_.files).map(_.getPath.getParent).distinct
      val found = folders.flatMap(folder => folder.getFileSystem(conf).listStatus(folder))
      found.map(file => file.getPath -> (file.getLen, file.getModificationTime)).toMap
    }
    for (folder <- listed) yield folder.files.map { file =>
      val (path, bytes) = (file.getPath.toString, file.getLen)
      def id = (path, bytes, now.get(file.getPath), folder.values.toSeq(files.partitionSchema))
      new DataFile(path, bytes, folder.values)(() => id)
    }
  }
}

/** CSV, JSON and the like. */
object OtherFiles extends FileTable {
  override protected def recognises(files: HadoopFsRelation): Boolean = isListedBySpark(files)

  override private[formats] def whyNotInFiles(files: HadoopFsRelation, column: Attribute) =
    Some(NoStatistics(column.name))

  override private[formats] def skippingInFiles(
      scan: FileSourceScanExec,
      filters: Seq[ColumnFilter],
      metrics: SkipMetrics) = scan
}
