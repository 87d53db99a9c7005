package lbfspark.plugin.execution

import scala.collection.concurrent.TrieMap

import org.apache.hadoop.fs.Path
import org.apache.spark.sql.execution.SparkPlan

import lbfspark.plugin.formats._
import lbfspark.plugin.indexes.{FileChoice, FileFate, TableIndex, WantedRows}
import lbfspark.plugin.report.SkippedAnyway
import lbfspark.plugin.skipping.SkipMetrics

/**
 * A scan whose `columns` an index holds. With `keepsNulls`, it needs the rows that have a NULL in
 * one. `isReadAlike` is asked when it runs, since a setting can change after planning.
 */
case class IndexedScan(format: TableFormat, columns: Seq[String], keepsNulls: Boolean)(
    @transient val isReadAlike: () => Boolean,
    @transient val sparksOwn: Option[SparksOwnSkipping])

/** One index's part in a scan's skipping. */
case class SkipByIndex(scan: IndexedScan, probing: Probing) {
  // By path, since Spark may list a scan's files more than once
  @transient private lazy val fates = TrieMap[String, FileFate]()
  @transient private lazy val sizes = TrieMap[String, Long]()
  @transient private lazy val skipped = TrieMap[Path, FileStamp]()
  @transient private lazy val wanted = TrieMap[String, WantedRows]()
  @transient private lazy val wantedBefore = TrieMap[String, Option[WantedRows]]()

  /** None unless the index knows blocks. It is filled once the scan has started. */
  def wantedRows: Option[scala.collection.Map[String, WantedRows]] = Some(probing.filter).collect {
    case chosen: FileChoice if chosen.index.manifest.hasBlocks => wanted
  }

  /** A copy of the scan that reads only the chosen files. It lists them once it has started. */
  def narrow(planned: SparkPlan, metrics: SkipMetrics): SparkPlan = probing.filter match {
    case chosen: FileChoice if scan.isReadAlike() =>
      val narrowed = scan.format.readingOnly(planned, metrics) { file =>
        val id = idIn(chosen.index, file)
        val (fate, rows) = (chosen.fateOf(id, scan.keepsNulls), chosen.rowsOf(id, scan.keepsNulls))
        fates(file.path) = fate
        sizes(file.path) = file.bytes
        if (fate != FileFate.Skipped) want(file.path, rows)
        for (stamp <- file.stamp if fate == FileFate.Skipped || rows.nonEmpty)
          skipped(new Path(file.path)) = stamp
        fate != FileFate.Skipped
      }
      if (narrowed eq planned) readsAll()
      narrowed
    case _ => planned
  }

  /**
   * Once the scan has started: the files that it skips all or part of, of those that could be
   * overwritten.
   */
  def skippedStamps: Map[Path, FileStamp] = skipped.toMap

  /** Two of a catalog's partitions can share a file. If they want different rows, both read all. */
  private def want(path: String, rows: Option[WantedRows]): Unit = {
    val agreed = rows.filter(_ => wantedBefore.get(path).forall(_ == rows))
    wantedBefore(path) = agreed
    agreed.fold(wanted -= path)(wanted += path -> _)
  }

  private def idIn(index: TableIndex, file: DataFile): Option[String] =
    if (index.manifest.version > 1) file.id(scan.columns)
    else
      file
        .idInFormat1(scan.columns, index.writtenAt)
        .filter(index.manifest.files.contains)
        .filter(index.isReadAlike.getOrElseUpdate(_, file.isReadAlike(scan.columns)))

  def readsAll(): Unit = for ((path, FileFate.Skipped) <- fates) fates(path) = FileFate.Read

  /** Once the scan has started. `explain` shows these too. */
  def counted(): Map[FileFate, Int] = {
    val counts = fates.values.groupBy(identity).map { case (fate, all) => fate -> all.size }
    val unread = sizes.toVector.filter(file => fates(file._1) == FileFate.Skipped).sorted
    probing.run.files = counts
    probing.run.skippedAnyway = scan.sparksOwn.filter(_ => unread.nonEmpty).map(_.among(unread))
    counts
  }

  /** None for a scan that has not run. */
  def skippedAnyway: Option[SkippedAnyway] = if (fates.isEmpty) None else probing.run.skippedAnyway
}
