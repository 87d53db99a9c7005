package org.apache.spark.sql.lbf // What is used here is private to Spark's own packages.

import scala.concurrent.duration.Duration

import org.apache.spark.SparkEnv
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.{CoalescedPartitionSpec, ShufflePartitionSpec, ShuffledRowRDD}
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.execution.metric.SQLShuffleReadMetricsReporter
import org.apache.spark.util.{ThreadUtils, Utils}

object Internals {
  private val TasksPerCore = 4

  /** A new plan node takes the thread's session, and an action may come from any thread. */
  def inSession[A](session: SparkSession)(body: => A): A = session.withActive(body)

  /**
   * Runs a shuffle's map stage and waits for it. The query's own job then finds it done. An error
   * is thrown unwrapped, as that job would throw it.
   */
  def write(shuffle: ShuffleExchangeExec): Unit = inSession(shuffle.session) {
    if (shuffle.inputRDD.getNumPartitions > 0) {
      val stage = shuffle.session.sparkContext.submitMapStage(shuffle.shuffleDependency)
      ThreadUtils.awaitReady(stage, Duration.Inf).value.get.get
    }
  }

  /** A shuffle's rows, in a few partitions for each core. The query's metrics don't count them. */
  def read(shuffle: ShuffleExchangeExec): RDD[InternalRow] = {
    val tasks = TasksPerCore * shuffle.session.sparkContext.defaultParallelism
    val step = (shuffle.numPartitions + tasks - 1) / tasks
    val parts = (0 until shuffle.numPartitions by step)
      .map(first => CoalescedPartitionSpec(first, (first + step).min(shuffle.numPartitions)))
    val metrics =
      SQLShuffleReadMetricsReporter.createShuffleReadMetrics(shuffle.session.sparkContext)
    new ShuffledRowRDD(shuffle.shuffleDependency, metrics, parts.toArray[ShufflePartitionSpec])
  }

  def isAConnectFrame(node: LogicalPlan): Boolean =
    node.getTagValue(LogicalPlan.PLAN_ID_TAG).nonEmpty

  def isRedacted(property: String): Boolean =
    Utils.redact(SparkEnv.get.conf, Seq(property -> "")).head._2.nonEmpty
}
