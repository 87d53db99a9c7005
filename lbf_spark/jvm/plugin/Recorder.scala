package lbfspark.plugin

import scala.collection.mutable
import scala.util.control.NonFatal

import org.apache.spark.SparkContext
import org.apache.spark.internal.Logging
import org.apache.spark.scheduler.{SparkListener, SparkListenerEvent}
import org.apache.spark.sql.execution.ui._
import org.apache.spark.sql.lbf.{Internals, Listening}

import lbfspark.plugin.report.History

/** Notes what each query did once it has ended: for `explain`, and in the event log. */
private final class Recorder(history: History) extends SparkListener with Logging {
  private var hasWarned = false

  override def onOtherEvent(event: SparkListenerEvent): Unit =
    try record(event)
    catch {
      // Spark stops the application if a listener throws an error that is fatal.
      case error @ (NonFatal(_) | _: LinkageError | _: StackOverflowError) =>
        if (!hasWarned) logWarning(s"lbf-spark could not record a query for its reports: $error")
        hasWarned = true
    }

  private def record(event: SparkListenerEvent): Unit = event match {
    case start: SparkListenerSQLExecutionStart =>
      start.rootExecutionId.foreach(history.started(start.executionId, _))
    case end: SparkListenerSQLExecutionEnd =>
      for (query <- Listening.succeeded(end)) Internals.inSession(query.sparkSession) {
        history.succeeded(end.executionId, query)
        val context = query.sparkSession.sparkContext
        val notes =
          PlanNotes.of(end.executionId, query.executedPlan, Listening.hasEventLog(context))
        if (Seq(notes.leftAlone, notes.lookups, notes.skippedAnyway).exists(_.nonEmpty))
          Listening.log(context, notes)
      }
    case _ =>
  }
}

private object Recorder {
  private val histories = mutable.WeakHashMap[SparkContext, History]()

  /** The first call starts the recording. */
  def historyOf(context: SparkContext): History = histories.synchronized {
    histories.getOrElseUpdate(
      context, {
        val history = new History
        try Listening.besideEventLog(context, new Recorder(history))
        catch { case NonFatal(_) | _: LinkageError => } // Queries must run without it too.
        history
      }
    )
  }
}
