package lbfspark.plugin.formats

import org.apache.spark.sql.catalyst.expressions.{
  Expression, InputFileBlockLength, InputFileBlockStart, Literal, XxHash64
}
import org.apache.spark.sql.connector.read.Scan

import lbfspark.plugin.shims.Reflection
import lbfspark.plugin.shims.Reflection.{call, items}

/**
 * Iceberg's manifests say where each file can be split: at its row groups or stripes. An index's
 * block is one split, or a few neighbours. The index job reads each block by itself and records
 * which gave each key, so a query needs no footer.
 */
private object IcebergSplits {

  /** The index job parses a file's footer again for each of its blocks. */
  private val MostBlocks = 32

  /** `task` is Iceberg's own, and reads this part of a file. */
  final class Split(val task: AnyRef, val block: Int) {
    val path: String = call(call(task, "file"), "path").toString
    val start: Long = call(task, "start").asInstanceOf[Long]
    val bytes: Long = call(task, "length").asInstanceOf[Long]

    /** The manifest has no count of a split's rows, so this goes by its bytes. */
    def rows: Long = call(task, "estimatedRowsCount").asInstanceOf[Long]

    def startsIn(other: Split): Boolean = start >= other.start && start < other.start + other.bytes

    def joinedTo(next: Split): Split = new Split(call(task, "merge", next.task), block)
  }

  /** For each row, the mark of the block that it was read from. */
  def markOfEachRow: Expression = markOf(InputFileBlockStart(), InputFileBlockLength())

  def marksOf(fileTask: AnyRef): Seq[Long] = blocksOf(splitsOf(fileTask)).map(block =>
    markOf(Literal(block.start), Literal(block.bytes)).eval().asInstanceOf[Long])

  /** A copy of the scan that opens each block by itself, in the task where it starts. */
  def blockByBlock(scan: Scan): Scan =
    replacing(scan)((planned, splits) => blocksOf(splits).filter(_.startsIn(planned)))

  /**
   * A copy of the scan that cuts the unwanted splits from both ends of each task; and those splits.
   * Leaving out one in the middle would open the file twice, and apply its deletes twice.
   */
  def trimmed(scan: Scan)(isWanted: Split => Boolean): (Scan, Seq[Split]) = {
    val unread = Vector.newBuilder[Split]
    val copy = replacing(scan) { (planned, splits) =>
      val own = splits.filter(_.startsIn(planned))
      require(own.map(_.bytes).sum == planned.bytes, "Iceberg has split a file in another way.")
      val kept = own.dropWhile(!isWanted(_)).reverse.dropWhile(!isWanted(_)).reverse
      unread ++= own.diff(kept)
      kept.reduceOption(_ joinedTo _).toSeq
    }
    (copy, unread.result())
  }

  /** A file with no offsets is cut by size, so at this size it is one split. */
  private def splitsOf(fileTask: AnyRef): Seq[Split] = {
    val all = items(call(fileTask, "split", Long.box(Long.MaxValue)))
    val inEachBlock = (all.size + MostBlocks - 1) / MostBlocks
    all.zipWithIndex.map { case (task, number) => new Split(task, number / inEachBlock) }
  }

  private def blocksOf(splits: Seq[Split]): Seq[Split] =
    splits.groupBy(_.block).values.map(_.reduce(_ joinedTo _)).toVector.sortBy(_.block)

  /**
   * Keeps the Spark tasks that Iceberg has planned. For each part of a file in one of them,
   * `instead` takes that part and all of the file's splits. A file of one split stays as it is.
   */
  private def replacing(scan: Scan)(instead: (Split, Seq[Split]) => Seq[Split]): Scan = {
    val byFile = items(call(scan, "tasks")).map(task => call(task, "file") -> splitsOf(task)).toMap
    val groups = items(call(scan, "taskGroups")).flatMap { group =>
      val tasks = items(call(group, "tasks")).flatMap { task =>
        val splits = byFile(call(task, "file"))
        if (splits.size <= 1) Seq(task) else instead(new Split(task, block = 0), splits).map(_.task)
      }
      if (tasks.isEmpty) None else Some(regrouped(group, tasks))
    }
    val copy = Reflection.shallowCopy(scan)
    Reflection.set(copy, "taskGroups", java.util.Arrays.asList(groups: _*))
    copy
  }

  private def regrouped(group: AnyRef, tasks: Seq[AnyRef]): AnyRef = {
    val constructor = group.getClass.getConstructors.find(_.getParameterCount == 2).get
    constructor
      .newInstance(call(group, "groupingKey"), java.util.Arrays.asList(tasks: _*))
      .asInstanceOf[AnyRef]
  }

  private def markOf(start: Expression, bytes: Expression) = XxHash64(Seq(start, bytes), 0)
}
