package lbfspark.plugin.report

import scala.concurrent.{ExecutionContext, Future}
import scala.util.Try

import org.apache.spark.SparkContext
import org.apache.spark.scheduler.SparkListenerEvent
import org.apache.spark.sql.execution.SQLExecution
import org.apache.spark.sql.lbf.Listening

// What the plugin adds to Spark's event log. `lbf-spark report` reads these classes and fields by
// name, in old logs too. A history server skips an event whose class it lacks. No event holds a
// count or a key: each `...Metric` is the id of one of Spark's metrics, which the log has already.

/** Follows the end of a query that succeeded. */
case class QueryNotes(
    executionId: Long,
    leftAlone: Seq[JoinLeftAlone],
    lookups: Seq[Lookup],
    skippedAnyway: Seq[SparksShare])
    extends SparkListenerEvent

/** Of the files that one step skipped, the share whose rows Spark skips by itself. */
case class SparksShare(filesMetric: Long, share: Double)

/** Each of `inputMetrics` counts the rows of one side. */
case class JoinLeftAlone(
    join: String,
    code: String,
    cause: String,
    cure: String,
    inputMetrics: Seq[Long])

/** A step that picks a table's rows by their values in one column. */
case class Lookup(
    table: String,
    isPath: Boolean,
    column: String,
    rowsMetric: Long,
    filesMetric: Long,
    offeredMetric: Long,
    keptMetric: Long)

/** A probe side was held back for its build side, between these milliseconds of the epoch. */
case class Waited(executionId: Long, from: Long, until: Long) extends SparkListenerEvent

object Waited {
  private val sameThread = ExecutionContext.fromExecutor(_.run())

  def during(context: SparkContext)(body: => Unit): Unit = {
    val end = begin(context)
    try body
    finally end()
  }

  def until[A](context: SparkContext, over: Future[A]): Future[A] = {
    val end = begin(context)
    over.onComplete(_ => end())(sameThread)
    over
  }

  private def begin(context: SparkContext): () => Unit = {
    val execution = context.getLocalProperty(SQLExecution.EXECUTION_ID_KEY)
    val from = System.currentTimeMillis
    // An RDD's action has no execution, and so no place in a report.
    () => Try(Listening.post(context, Waited(execution.toLong, from, System.currentTimeMillis)))
  }
}
