package lbfspark.plugin.formats

import org.apache.hadoop.fs.{EtagSource, Path}
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression, PlanExpression, ScalaUDF}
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

  private[formats] def readingInFiles(
      files: HadoopFsRelation,
      column: Attribute): Either[Reason, Seq[String]]

  /** Whether one path can hold one thing today and another tomorrow. */
  protected def canBeOverwritten: Boolean = true

  override def recognises(table: LogicalPlan): Boolean = Scans.files(table).exists(recognises(_))

  override def files(table: LogicalPlan, predicates: Seq[Expression]): Seq[DataFile] =
    describe(relation(table), listed(relation(table), predicates)).flatten

  /** Spark has already narrowed a catalog's table to the partitions that are read. */
  override def bytes(table: LogicalPlan, predicates: Seq[Expression]): BigInt =
    if (relation(table).location.isInstanceOf[InMemoryFileIndex])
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

  private def listed(files: HadoopFsRelation, predicates: Seq[Expression]) = {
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

  /** Spark's listing may be an old one, so the store is asked again for each size and time. */
  private def describe(files: HadoopFsRelation, listed: Seq[PartitionDirectory]) = {
    lazy val now = FileStatuses.now(files, listed.flatMap(_.files).map(_.getPath))
    val schema = files.partitionSchema
    for (folder <- listed) yield folder.files.map { file =>
      new DataFile(file.getPath.toString, file.getLen, folder.values) {
        private def status = if (canBeOverwritten) now.get(file.getPath) else Some(file.fileStatus)

        override def time: Long = status.fold(0L)(_.getModificationTime)
        override def inputName: String = file.getPath.toUri.toString

        override def identity(): Any = {
          val sizeAndTime = now.get(file.getPath).map(it => (it.getLen, it.getModificationTime))
          (path, bytes, sizeAndTime, partition.toSeq(schema))
        }

        override def id(columns: Seq[String]): Option[String] =
          status.filter(_.getLen == bytes).map { current =>
            val tag = Some(current).collect { case tagged: EtagSource => tagged.getEtag }
            val values =
              columns.filter(schema.fieldNames.contains).map(schema.fieldIndex).map { at =>
                Option(partition.get(at, schema(at).dataType)).fold("")(value => s"=$value")
              }
            Digest.of(Seq(path, s"$bytes", s"$time", s"${tag.getOrElse("")}") ++ values)
          }
      }
    }
  }
}

/** CSV, JSON and the like. */
object OtherFiles extends FileTable {
  override protected def recognises(files: HadoopFsRelation): Boolean = isListedBySpark(files)

  override private[formats] def whyNotInFiles(files: HadoopFsRelation, column: Attribute) =
    Some(NoStatistics(column.name))

  override def roots(table: LogicalPlan): Seq[Path] = Nil

  override private[formats] def readingInFiles(files: HadoopFsRelation, column: Attribute) =
    Left(FormatNotIndexed())

  override private[formats] def skippingInFiles(
      scan: FileSourceScanExec,
      filters: Seq[ColumnFilter],
      metrics: SkipMetrics) = scan
}
