package lbfspark.plugin.formats

import org.apache.hadoop.fs.Path
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression}
import org.apache.spark.sql.catalyst.plans.logical.{
  Filter, LocalRelation, LogicalPlan, Project, Range
}
import org.apache.spark.sql.execution.SparkPlan

import lbfspark.plugin.graph.Scans
import lbfspark.plugin.indexes.WantedRows
import lbfspark.plugin.reasons.{FormatNotIndexed, Reason, UncomparedType}
import lbfspark.plugin.skipping.{ColumnFilter, SkipMetrics}

/** A file of a table. */
abstract class DataFile(val path: String, val bytes: Long, val partition: InternalRow) {

  /**
   * Changes if what the file holds for these columns does, deleted rows included. With None there
   * is no telling, and no index speaks for the file.
   */
  def id(columns: Seq[String]): Option[String]

  /** Its id in an index of format 1 that was written at this time, if that can be believed. */
  def idInFormat1(columns: Seq[String], indexedAt: Long): Option[String] = id(columns)

  /** For a filter, which holds only live rows: this also changes when rows are deleted. */
  final def version(columns: Seq[String]): Option[String] =
    id(columns.sorted).map(own =>
      if (deletions.isEmpty) own else Digest.of(own +: deletions.sorted))

  /** Whatever says which of its rows are deleted. */
  protected def deletions: Seq[String]

  /** Whether every job and executor gets the same values from it. This may read its footer. */
  def isReadAlike(columns: Seq[String]): Boolean

  /** The values of its partition columns. */
  def partitionText: String = ""

  /** Only for a file that can be overwritten. */
  def stamp: Option[FileStamp] = None

  /** Greater for a newer file. For a file that can be overwritten, it is in milliseconds. */
  def time: Long

  /** What `input_file_name` gives for its rows. */
  def inputName: String

  /**
   * Where the format cuts a file into blocks itself: what `numbered` gives for the rows of each.
   */
  def blockMarks: Seq[Long] = Nil
}

/**
 * All that the plugin knows of one table format. A `table` is the leaf of a logical plan that the
 * format `recognises`, a `column` is of that leaf's own output, and a `scan` is the physical node
 * that reads it. Where another engine has replaced that node, nothing is skipped.
 */
trait TableFormat extends Serializable {
  def recognises(table: LogicalPlan): Boolean

  /** The newest Spark line that the tests run this format on. */
  def newestSpark: (Int, Int) = (4, 3)

  /** How to open the table again. With None, no stored filter can say that it was built from it. */
  def origin(table: LogicalPlan): Option[Seq[String]] = None

  /** The reader's options that it is opened with, and as `schema` the types of these columns. */
  def reopening(table: LogicalPlan, columns: Seq[Attribute]): Map[String, String] = Map.empty

  /** Whether its folder may hold other files of the same table. */
  def isPart(table: LogicalPlan): Boolean = false

  /** Whether it is an older version of the table, which never changes. */
  def isPast(table: LogicalPlan): Boolean = false

  /** The files that a query with these predicates reads. */
  def files(table: LogicalPlan, predicates: Seq[Expression]): Seq[DataFile]

  /** About the size of those files. It does not list the table. */
  def bytes(table: LogicalPlan, predicates: Seq[Expression]): BigInt =
    CatalogSizes.bytesOf(table).getOrElse(table.stats.sizeInBytes)

  /** None only if the statistics of this column are known to describe the values that are read. */
  def whyNotSkipped(table: LogicalPlan, column: Attribute): Option[Reason]

  /** Whether it can skip by a field of a struct, as well as by a whole column. */
  def skipsByFields(table: LogicalPlan): Boolean = false

  /** Whether it is tasks alone that skip by this column, so that its keys may come late. */
  def skipsInTasks(table: LogicalPlan, column: Attribute): Boolean = false

  /** A copy of the scan that reads only these of its files. */
  def readingOnly(scan: SparkPlan, metrics: SkipMetrics)(keep: DataFile => Boolean): SparkPlan

  /** A copy of the scan that reads, of each file that is named, little but the wanted rows. */
  def readingBlocks(
      scan: SparkPlan,
      wanted: Seq[scala.collection.Map[String, WantedRows]],
      metrics: SkipMetrics): SparkPlan = scan

  /** A plan of these rows, and each one's number in its file, as Python's `Scan.rows` describes. */
  def numbered(stored: LogicalPlan): Option[(LogicalPlan, Expression)] = None

  /** A copy of the scan that leaves unread what it can of the rows that the filters would drop. */
  def skipping(scan: SparkPlan, filters: Seq[ColumnFilter], metrics: SkipMetrics): SparkPlan

  /** The folders that it is read from. With none, the table can have no index. */
  def roots(table: LogicalPlan): Seq[Path] = Nil

  /** All that decides which values a file gives for this column, besides its type. */
  def reading(table: LogicalPlan, column: Attribute): Either[Reason, Seq[String]] =
    Left(FormatNotIndexed())

  /** The same columns, of all the rows that these files hold, deleted or not. */
  def storedRows(table: LogicalPlan)(keep: DataFile => Boolean): LogicalPlan =
    sys.error(FormatNotIndexed().message)

  protected def unless(isAllowed: Boolean)(reason: => Reason): Option[Reason] =
    if (isAllowed) None else Some(reason)

  protected def unlessCompared(column: Attribute, isCompared: Boolean): Option[Reason] =
    unless(isCompared)(UncomparedType(column.name, column.dataType.simpleString))
}

object TableFormat {
  def of(scan: LogicalPlan): Option[TableFormat] = Scans.leaf(scan).flatMap { table =>
    Seq(Parquet, Orc, Delta, Iceberg, Jdbc, OtherFiles).find(_.recognises(table))
  }

  /** What a scan of a known format would read. */
  def bytesOf(scan: LogicalPlan): BigInt =
    of(scan).get.bytes(Scans.leaf(scan).get, Scans.predicates(scan))

  /** Whether each attempt of a task reads its rows in the same order. */
  def hasFixedOrder(node: LogicalPlan): Boolean = node match {
    case _: Project | _: Filter =>
      node.expressions.forall(_.deterministic) && hasFixedOrder(node.children.head)
    case _: Range | _: LocalRelation => true
    case _ => Scans.files(node).nonEmpty || Iceberg.recognises(node)
  }
}
