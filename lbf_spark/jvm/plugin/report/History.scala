package lbfspark.plugin.report

import com.fasterxml.jackson.databind.JsonNode
import org.apache.spark.sql.catalyst.plans.logical.Command
import org.apache.spark.sql.execution.QueryExecution

import lbfspark.plugin.shims.Reflection

/**
 * The reports of statements and micro-batches that have run. Planning these again would not tell:
 * the table has changed since, and a statement such as Delta's MERGE runs queries of its own. It
 * holds on to no plan.
 */
final class History {
  private val rootOf = new Recent[Long, Long](4096)
  private val underRoot = new Recent[Long, Vector[(Long, JsonNode)]](256)
  private val ended = new Recent[String, Seq[JsonNode]](256)

  def started(execution: Long, root: Long): Unit = if (root != execution) rootOf(execution) = root

  def succeeded(execution: Long, query: QueryExecution): Unit = {
    val (root, name) = (rootOf.remove(execution), History.nameOf(query))
    if (root.nonEmpty || name.nonEmpty) {
      val own = Report.ofOptimized(query.optimizedPlan, isEnabled = true, Nil)
      val earlier = underRoot.remove(root.getOrElse(execution)).getOrElse(Vector.empty)
      val all = (earlier ++ Some(execution -> own).filterNot(_ => Report.isEmpty(own)))
        .takeRight(History.MostQueries)
      root.foreach(underRoot(_) = all)
      // Ids rise, so the queries that began after this one are those that it ran.
      val ran = all.collect { case (id, report) if id >= execution => report }
      if (query.analyzed.getClass.getName.startsWith("org.apache.spark.sql.delta."))
        ran.foreach(History.dropJoinsOfDelta)
      name.foreach(ended(_) = ran)
    }
  }

  /** By a stream's run id, or the id of a statement's physical plan. */
  def reportsOf(name: String): Option[Seq[JsonNode]] = ended.get(name)
}

private object History {
  private val MostQueries = 64

  /** With these, a command rewrites the files that it chose, and keeps its deletion vectors. */
  private def dropJoinsOfDelta(report: JsonNode): Unit = {
    val joins = report.get("joins").elements
    while (joins.hasNext) {
      val join = joins.next()
      val isOnFiles = Set("filePath = dvFilePath", "path = path")(join.get("on").asText)
      if (isOnFiles || join.get("code").asText == "KeepsUnmatchedRows") joins.remove()
    }
  }

  // The class is in another package from Spark 4.1 on.
  private def nameOf(query: QueryExecution): Option[String] =
    if (query.getClass.getSimpleName == "IncrementalExecution")
      Some(Reflection.call(query, "runId").toString)
    else Some(query.executedPlan.id.toString).filter(_ => query.analyzed.isInstanceOf[Command])
}
