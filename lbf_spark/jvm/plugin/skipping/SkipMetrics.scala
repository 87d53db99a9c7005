package lbfspark.plugin.skipping

import org.apache.spark.sql.execution.metric.SQLMetric

/** What one scan has left unread. `seen` is the bytes that it would else have read. */
case class SkipMetrics(
    files: SQLMetric,
    groups: SQLMetric,
    bytes: SQLMetric,
    seen: SQLMetric,
    rows: SQLMetric) {

  /** Some of the rows of a row group, which an index has ruled out. */
  def countRows(skipped: Long, groupRows: Long, groupBytes: Long): Unit = if (skipped > 0) {
    rows += skipped
    groups += (if (skipped == groupRows) 1 else 0)
    bytes += (groupBytes * (skipped.toDouble / groupRows)).toLong
  }

  /** Takes the sizes of the files. A second step of pruning starts from what the first kept. */
  def countFiles(before: Seq[Long], kept: Seq[Long]): Unit = {
    seen.set(seen.value.max(before.sum))
    files += before.size - kept.size
    bytes += before.sum - kept.sum
  }
}
