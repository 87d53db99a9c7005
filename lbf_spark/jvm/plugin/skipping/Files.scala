package lbfspark.plugin.skipping

import org.apache.hadoop.fs.Path
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression}
import org.apache.spark.sql.execution.FileSourceScanExec
import org.apache.spark.sql.execution.datasources.{FileIndex, HadoopFsRelation, PartitionDirectory}
import org.apache.spark.sql.types.{DecimalType, StringType, StructType}

import lbfspark.plugin.filters.{Keys, Span}
import lbfspark.plugin.graph.Scans

/**
 * Skipping in a table of files. A partition's value is Spark's own, so folders are skipped in any
 * format. Delta's log rules out files. The rest is up to each task: see `SkippingFormat`.
 */
private[skipping] object Files {

  def compares(files: HadoopFsRelation, column: Attribute): Boolean =
    (Scans.isListedBySpark(files) || Scans.isDelta(files)) && {
      val kind = column.dataType
      if (isPartition(files, column.name))
        Keys.isInteger(kind) || kind == StringType || kind.isInstanceOf[DecimalType]
      else if (Scans.isDelta(files)) Delta.compares(files, column)
      else Scans.isReadPlainly(files, column) && footersOf(files).exists(_.compares(kind))
    }

  def isLeftToTasks(files: HadoopFsRelation, column: Attribute): Boolean =
    !isPartition(files, column.name) && !Scans.isDelta(files)

  def narrowed(
      scan: FileSourceScanExec,
      requests: Seq[Request],
      skipped: Skipped): FileSourceScanExec = {
    val files = scan.relation
    val (onFolders, onData) = requests.partition(request => isPartition(files, request.name))
    val inLog =
      if (Scans.isDelta(files)) Delta.predicates(scan, onData.flatMap(_.wanted())) else Nil
    val inFooters =
      if (Scans.isDelta(files))
        onData.flatMap(each =>
          Delta.storedName(files, each.name).map(name => each.copy(name = name)))
      else onData
    val format = footersOf(files).filter(_ => inFooters.nonEmpty).fold(files.fileFormat) {
      SkippingFormat(files.fileFormat, _, inFooters, skipped)
    }
    val index = new NarrowIndex(files.location, onFolders.flatMap(_.wanted()), inLog, skipped)
    scan.copy(relation = files.copy(location = index, fileFormat = format)(files.sparkSession))
  }

  private def footersOf(files: HadoopFsRelation): Option[Footers] =
    Seq(Parquet, Orc)
      .find(_.format == files.fileFormat.getClass)
      .orElse(Some(Parquet).filter(_ => Scans.isDelta(files)))

  private def isPartition(files: HadoopFsRelation, name: String) =
    files.partitionSchema.fieldNames.contains(name)
}

/** Lists the files that `all` does, less the folders and files that hold nothing wanted. */
private final class NarrowIndex(
    all: FileIndex,
    wanted: Seq[Wanted],
    inLog: Seq[Expression],
    skipped: Skipped)
    extends FileIndex {

  override def listFiles(
      onFolders: Seq[Expression],
      onData: Seq[Expression]): Seq[PartitionDirectory] = {
    val before = all.listFiles(onFolders, onData)
    val isWorthAJob = inLog.nonEmpty && count(before) > Delta.FilesWorthAJob
    val kept =
      (if (isWorthAJob) all.listFiles(onFolders, onData ++ inLog) else before).filter(isWanted)
    skipped.seen.set(bytes(before))
    skipped.files += count(before) - count(kept)
    skipped.bytes += bytes(before) - bytes(kept)
    kept
  }

  private def count(folders: Seq[PartitionDirectory]) = folders.map(_.files.size.toLong).sum
  private def bytes(folders: Seq[PartitionDirectory]) = folders.flatMap(_.files).map(_.getLen).sum

  private def isWanted(folder: PartitionDirectory) = wanted.forall { column =>
    val at = partitionSchema.fieldIndex(column.name)
    if (folder.values.isNullAt(at)) column.keepsNulls
    else {
      val value = Span.valueOf(folder.values.get(at, column.kind), Keys.scaleOf(column.kind))
      column.domain.holds(Span(value, value))
    }
  }

  override def rootPaths: Seq[Path] = all.rootPaths
  override def inputFiles: Array[String] = all.inputFiles
  override def refresh(): Unit = all.refresh()
  override def sizeInBytes: Long = all.sizeInBytes
  override def partitionSchema: StructType = all.partitionSchema
}
