package lbfspark.plugin.planning

import scala.collection.mutable

import org.apache.spark.sql.catalyst.expressions.{Expression, IsNotNull}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan

import lbfspark.plugin.execution.IndexedScan
import lbfspark.plugin.formats.{IndexKey, SparksOwnSkipping, TableFormat}
import lbfspark.plugin.graph.Scans
import lbfspark.plugin.indexes.{IndexLookUp, TableIndex}
import lbfspark.plugin.reasons._
import lbfspark.plugin.stored.IndexFolder

/** An index that a scan can use. For each of its columns, `positions` says which key that is. */
final class IndexMatch(val index: TableIndex, val positions: Seq[Int], indexed: IndexedScan) {
  def columns: Seq[String] = indexed.columns

  def scan(keepsNulls: Boolean): IndexedScan =
    indexed.copy(keepsNulls = keepsNulls)(indexed.isReadAlike, indexed.sparksOwn)
}

/** Finds the indexes for one query's scans, and notes why others of their tables are not used. */
final class IndexMatching(folder: IndexFolder) {
  private val noted = mutable.LinkedHashSet[Reason]()

  def refusals: Seq[Reason] = noted.toVector

  def refuse(reason: Reason): Unit = noted += reason

  def lookUpIn(index: TableIndex, scans: Seq[LogicalPlan]): IndexLookUp =
    new IndexLookUp(index, folder.hadoop, scans.map(TableFormat.bytesOf(_).toDouble).sum.toLong)

  /** The indexes whose columns are all among these keys. */
  def find(scan: LogicalPlan, keys: Seq[Expression]): Seq[IndexMatch] = for {
    format <- TableFormat.of(scan).toSeq if Scans.isPlainScan(scan)
    table = Scans.leaf(scan).get
    opened <- folder.of(format.roots(table))
    index <- orNoted(opened)
    found <- matched(index, format, scan, keys.map(IndexKey.of(table, _))).toSeq.flatMap(orNoted)
  } yield found

  /** For a scan that uses no index, though its predicates name a column of one. */
  def noteUnused(scan: LogicalPlan): Unit = {
    val named = Scans.predicates(scan).filterNot(_.isInstanceOf[IsNotNull]).flatMap(_.references)
    for {
      format <- TableFormat.of(scan) if named.nonEmpty
      index <- folder.of(format.roots(Scans.leaf(scan).get)).flatMap(_.toOption)
      columns = index.manifest.columns.map(_.name)
      if named.exists(used =>
        columns.exists(_.split("[^\\w ]").exists(used.name.equalsIgnoreCase))) && noted.isEmpty
    } refuse(NoKeysToLookUp(index.name, columns.mkString(", ")))
  }

  /** None if it is an index on another key. A renamed column matches by how it is read. */
  private def matched(
      index: TableIndex,
      format: TableFormat,
      scan: LogicalPlan,
      keys: Seq[Option[IndexKey]]): Option[Either[Reason, IndexMatch]] = {
    val table = Scans.leaf(scan).get
    def readingOf(key: IndexKey) = key.reading(format, table)
    val (readings, columns) = (keys.map(_.map(readingOf)), index.manifest.columns)
    val positions = columns.map(column => readings.indexOf(Some(Right(column.reading))))
    val namesakes =
      for ((column, -1) <- columns.zip(positions))
        yield keys.flatten.find(_.name.equalsIgnoreCase(column.name))
    if (namesakes.isEmpty) {
      val own = positions.map(keys(_).get)
      def isReadAlike() = own.map(readingOf) == columns.map(column => Right(column.reading))
      val indexed = IndexedScan(format, own.map(_.column.name), keepsNulls = false)(
        isReadAlike _,
        SparksOwnSkipping.of(scan))
      Some(SkipColumns.whyNotAtAll(format).toLeft(new IndexMatch(index, positions, indexed)))
    } else
      namesakes.head.filter(_ => namesakes.forall(_.nonEmpty)).map { key =>
        val changed = ColumnReadDifferently(index.name, key.name)
        Left(TableIndex.warned(index, readingOf(key).swap.getOrElse(changed)))
      }
  }

  private def orNoted[A](result: Either[Reason, A]): Seq[A] = {
    result.swap.foreach(refuse)
    result.toSeq
  }
}
