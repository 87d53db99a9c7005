package lbfspark.plugin.skipping

import org.apache.hadoop.fs.Path
import org.apache.spark.sql.catalyst.expressions.{Attribute, BoundReference, Expression}
import org.apache.spark.sql.execution.FileSourceScanExec
import org.apache.spark.sql.execution.datasources.{FileIndex, HadoopFsRelation, PartitionDirectory}
import org.apache.spark.sql.types.StructType

/** Lists some of the files that `scan` does, and counts the others as skipped. */
abstract class PrunedFileIndex(scan: FileSourceScanExec, metrics: SkipMetrics) extends FileIndex {
  type Listing = Seq[PartitionDirectory]
  private val all = scan.relation.location

  /** `listAgain` takes more predicates on the data. */
  protected def prune(listed: Listing, listAgain: Seq[Expression] => Listing): Listing

  def prunedScan: FileSourceScanExec =
    scan.copy(relation = scan.relation.copy(location = this)(scan.relation.sparkSession))

  override def listFiles(onFolders: Seq[Expression], onData: Seq[Expression]): Listing = {
    val listed = all.listFiles(onFolders, onData)
    val kept = prune(listed, more => all.listFiles(onFolders, onData ++ more))
    metrics.countFiles(listed.flatMap(_.files).map(_.getLen), kept.flatMap(_.files).map(_.getLen))
    kept
  }

  override def rootPaths: Seq[Path] = all.rootPaths
  override def inputFiles: Array[String] = all.inputFiles
  override def refresh(): Unit = all.refresh()
  override def sizeInBytes: Long = all.sizeInBytes
  override def partitionSchema: StructType = all.partitionSchema
}

/** These of a table's files. */
final class ListedFiles(listed: Seq[PartitionDirectory], table: HadoopFsRelation)
    extends FileIndex {
  override def listFiles(onFolders: Seq[Expression], onData: Seq[Expression]) = {
    val conditions = onFolders.map(_.transform { case column: Attribute =>
      val at = partitionSchema.indexWhere(_.name.equalsIgnoreCase(column.name))
      BoundReference(at, column.dataType, nullable = true)
    })
    listed.filter(folder => conditions.forall(_.eval(folder.values) == true))
  }

  override def rootPaths: Seq[Path] = table.location.rootPaths
  override def inputFiles: Array[String] = listed.flatMap(_.files).map(_.getPath.toString).toArray
  override def refresh(): Unit = ()
  override def sizeInBytes: Long = listed.flatMap(_.files).map(_.getLen).sum
  override def partitionSchema: StructType = table.partitionSchema
}

/** Gives every scan that shares it the same files, whatever is written between their starts. */
final case class ListedOnce(all: FileIndex) extends FileIndex {
  private var listed: Option[Seq[PartitionDirectory]] = None

  override def listFiles(onFolders: Seq[Expression], onData: Seq[Expression]) = synchronized {
    if (listed.isEmpty) listed = Some(all.listFiles(onFolders, onData).toVector)
    listed.get
  }

  override def rootPaths: Seq[Path] = all.rootPaths
  override def inputFiles: Array[String] = all.inputFiles
  override def refresh(): Unit = all.refresh()
  override def sizeInBytes: Long = all.sizeInBytes
  override def partitionSchema: StructType = all.partitionSchema
}
