package lbfspark.plugin.skipping

import org.apache.hadoop.fs.Path
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.FileSourceScanExec
import org.apache.spark.sql.execution.datasources.{FileIndex, PartitionDirectory}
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
