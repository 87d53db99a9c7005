package lbfspark.plugin.formats

import org.apache.spark.sql.catalyst.expressions.{
  Expression, InputFileBlockLength, InputFileBlockStart, Literal, XxHash64
}
import org.apache.spark.sql.connector.read.Scan

import lbfspark.plugin.indexes.{Hits, WantedRows}
import lbfspark.plugin.shims.Reflection
import lbfspark.plugin.shims.Reflection.{call, items}

/**
 * Iceberg's manifests say where each file can be split: at its row groups or stripes. An index
 * takes each split for a block, and records which split gave each key. So a query needs no footer,
 * and loses no row even if a writer recorded odd offsets.
 */
private object IcebergSplits {

  /** `task` is Iceberg's own, and reads this split alone. */
  final class Split(val task: AnyRef, number: Int) {
    val path: String = call(call(task, "file"), "path").toString
    val start: Long = call(task, "start").asInstanceOf[Long]
    val bytes: Long = call(task, "length").asInstanceOf[Long]

    /** The manifest has no count of a split's rows, so this goes by its bytes. */
    def rows: Long = call(task, "estimatedRowsCount").asInstanceOf[Long]

    def mark: Long = markOf(Literal(start), Literal(bytes)).eval().asInstanceOf[Long]

    /** Twin of `Cut.blocks_of` in indexes/blocks.py. */
    def isAmong(wanted: WantedRows): Boolean = wanted.blocks.get(number % Hits.MostBlocks)
  }

  /** For each row, the `mark` of the split that it was read from. */
  def markOfEachRow: Expression = markOf(InputFileBlockStart(), InputFileBlockLength())

  /** A file with no offsets is cut by size, so at this size it is one split. */
  def of(fileTask: AnyRef): Vector[Split] =
    items(call(fileTask, "split", Long.box(Long.MaxValue))).zipWithIndex.map {
      case (task, number) => new Split(task, number)
    }

  /**
   * A copy of the scan that reads these splits one by one, in the Spark tasks that Iceberg planned
   * for them; and the other splits. A file of one split is always read.
   */
  def only(scan: Scan)(keep: Split => Boolean): (Scan, Seq[Split]) = {
    val byFile = items(call(scan, "tasks")).map(task => call(task, "file") -> of(task)).toMap
    val (groups, unread) = items(call(scan, "taskGroups")).map { group =>
      val (several, whole) =
        items(call(group, "tasks")).partition(task => byFile(call(task, "file")).size > 1)
      val (kept, dropped) =
        several.flatMap(task => within(task, byFile(call(task, "file")))).partition(keep)
      (Some(whole ++ kept.map(_.task)).filter(_.nonEmpty).map(regrouped(group, _)), dropped)
    }.unzip
    val copy = Reflection.shallowCopy(scan)
    Reflection.set(copy, "taskGroups", java.util.Arrays.asList(groups.flatten: _*))
    (copy, unread.flatten)
  }

  /** Iceberg joins neighbouring splits into one task. */
  private def within(task: AnyRef, all: Seq[Split]): Seq[Split] = {
    val joined = new Split(task, number = 0)
    val parts =
      all.filter(each => each.start >= joined.start && each.start < joined.start + joined.bytes)
    require(parts.map(_.bytes).sum == joined.bytes, "Iceberg has split a file in another way.")
    parts
  }

  private def regrouped(group: AnyRef, tasks: Seq[AnyRef]): AnyRef = {
    val constructor = group.getClass.getConstructors.find(_.getParameterCount == 2).get
    constructor
      .newInstance(call(group, "groupingKey"), java.util.Arrays.asList(tasks: _*))
      .asInstanceOf[AnyRef]
  }

  private def markOf(start: Expression, bytes: Expression) = XxHash64(Seq(start, bytes), 0)
}
