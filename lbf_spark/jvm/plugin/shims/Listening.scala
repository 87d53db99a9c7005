package org.apache.spark.sql.lbf // The listener bus is private to Spark's own packages.

import java.util.concurrent.TimeoutException

import scala.concurrent.ExecutionContext
import scala.util.Try

import org.apache.spark.{FutureAction, SparkContext}
import org.apache.spark.scheduler.{SparkListener, SparkListenerEvent}
import org.apache.spark.sql.execution.{QueryExecution, SQLExecution}
import org.apache.spark.sql.execution.ui.SparkListenerSQLExecutionEnd
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.util.Utils

object Listening {

  /** The listener runs on the thread that writes the event log, which no query waits for. */
  def besideEventLog(context: SparkContext, listener: SparkListener): Unit =
    context.listenerBus.addToEventLogQueue(listener)

  def post(context: SparkContext, event: SparkListenerEvent): Unit = context.listenerBus.post(event)

  /**
   * Only for a listener `besideEventLog`. A stopping bus takes no new events, so the one about an
   * application's last query would be lost if it were posted.
   */
  def log(context: SparkContext, event: SparkListenerEvent): Unit =
    context.eventLogger.fold(post(context, event))(_.onOtherEvent(event))

  def hasEventLog(context: SparkContext): Boolean = context.eventLogger.nonEmpty

  /** If the query that this thread runs ends first, as when it fails, the job is cancelled. */
  def cancelWithQuery(context: SparkContext, job: FutureAction[_]): Unit = {
    val execution = context.getLocalProperty(SQLExecution.EXECUTION_ID_KEY)
    val listener = new SparkListener {
      override def onOtherEvent(event: SparkListenerEvent): Unit = event match {
        case end: SparkListenerSQLExecutionEnd if end.executionId.toString == execution =>
          Try(job.cancel()) // The context may be stopping.
        case _ =>
      }
    }
    context.addSparkListener(listener)
    // Not on the scheduler's thread, which must not wait for the bus.
    job.onComplete(_ => context.removeSparkListener(listener))(ExecutionContext.global)
  }

  /** Waits until listeners have heard of what has happened, for at most ten seconds. */
  def catchUp(context: SparkContext): Unit =
    try context.listenerBus.waitUntilEmpty()
    catch { case _: TimeoutException => }

  /** A query that failed may have no plan, and asking for it would plan the query again. */
  def succeeded(end: SparkListenerSQLExecutionEnd): Option[QueryExecution] =
    Option(end.qe).filter(_ => end.executionFailure.isEmpty)

  /** As Spark redacts the plans that it logs. */
  def redacted(text: String): String = Utils.redact(SQLConf.get.stringRedactionPattern, text)
}
