package lbfspark.plugin.report

import java.util.Locale

import com.fasterxml.jackson.databind.node.ArrayNode
import org.apache.spark.sql.catalyst.trees.TreeNodeTag

import lbfspark.plugin.indexes.FileFate
import lbfspark.plugin.reasons.Reason

/** The indexes in `lbf.explain`. */
object IndexReport {

  /** On a plan's root: why indexes of its tables are not used. */
  val refusals: TreeNodeTag[Seq[Reason]] = TreeNodeTag("lbf_index_refusals")

  private[report] def add(entries: ArrayNode, label: Label): Unit = {
    val entry = entries.addObject()
    entry.put("name", label.index.get).put("table", label.probe).put("columns", label.probeKeys)
    val outcome = Runs.last(label).fold("not run yet") { run =>
      run.passesAll match {
        case Some(reason) =>
          entry.put("code", reason.code).put("reason", reason.message)
          s"skipped nothing: ${reason.message}"
        case None =>
          val Seq(read, skipped, unindexed) =
            Seq(FileFate.Read, FileFate.Skipped, FileFate.Unindexed).map(run.files.getOrElse(_, 0))
          entry.put("files_read", read).put("files_skipped", skipped)
          entry.put("files_unindexed", unindexed).put("index_bytes_read", run.bytes)
          val rows = run.rowsSkipped()
          entry.put("rows_skipped", rows)
          val anyway = math.round(skipped * run.skippedAnyway.fold(0.0)(_.share))
          entry.put("files_spark_skips", anyway)
          def number(count: Long) = "%,d".formatLocal(Locale.ROOT, count)
          val opened =
            if (anyway == 0) ""
            else
              s"; it saved only opening about ${number(anyway)}, whose rows Spark skips by itself"
          val within = if (rows > 0) s"; ${number(rows)} rows skipped within the files read" else ""
          s"${number(read)} file(s) read, ${number(skipped - anyway)} skipped, " +
            s"${number(unindexed)} not indexed yet$opened$within"
      }
    }
    entry.put("description", s"${label.build} -> ${label.probe} (${label.probeKeys}), $outcome")
  }

  private[report] def add(entries: ArrayNode, refusal: Reason): Unit = entries
    .addObject()
    .put("code", refusal.code)
    .put("reason", refusal.message)
    .put("description", refusal.message)
}
