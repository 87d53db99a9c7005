package org.apache.spark.sql.lbf // What is used here is private to Spark's own packages.

import scala.concurrent.Future
import scala.concurrent.duration.Duration

import org.apache.spark.{Dependency, FutureAction, Partition, SparkContext, SparkEnv, TaskContext}
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.connector.catalog.CatalogPlugin
import org.apache.spark.sql.execution.{CoalescedPartitionSpec, ShufflePartitionSpec, ShuffledRowRDD}
import org.apache.spark.sql.execution.datasources.DataSourceStrategy
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.execution.metric.SQLShuffleReadMetricsReporter
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.sources.Filter
import org.apache.spark.util.{ThreadUtils, Utils}

object Internals {
  private val TasksPerCore = 4

  /** A new plan node takes the thread's session, and an action may come from any thread. */
  def inSession[A](session: SparkSession)(body: => A): A = session.withActive(body)

  /**
   * Starts a shuffle's map stage, which the query's own job then shares. Not by `submitMapStage`:
   * if another job is running that stage already, that call stops the whole SparkContext.
   */
  def startWriting(shuffle: ShuffleExchangeExec): FutureAction[Unit] = inSession(shuffle.session) {
    val after = new AfterShuffle(shuffle.session.sparkContext, shuffle.shuffleDependency)
    after.context.submitJob[Unit, Unit, Unit](after, _ => (), Seq(0), (_, _) => (), ())
  }

  /** An error is thrown unwrapped, as a job would throw it. */
  def await(work: Future[Any]): Unit = ThreadUtils.awaitReady(work, Duration.Inf).value.get.get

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

  def inParallel[A, B](items: Seq[A], threads: Int)(work: A => B): Seq[B] =
    if (items.size <= 1) items.map(work) else ThreadUtils.parmap(items, "lbf", threads)(work)

  def catalog(session: SparkSession, name: String): CatalogPlugin =
    session.sessionState.catalogManager.catalog(name)

  /** Spark's own rules, with no cache and none of ours. */
  def optimizedPlainly(session: SparkSession, plan: LogicalPlan): LogicalPlan = inSession(session) {
    val conf = session.sessionState.conf.clone()
    val ours =
      session.experimental.extraOptimizations.map(_.ruleName).filter(_.startsWith("lbfspark."))
    conf.setConfString(
      SQLConf.OPTIMIZER_EXCLUDED_RULES.key,
      (conf.optimizerExcludedRules.toSeq ++ ours).mkString(","))
    SQLConf.withExistingConf(conf)(session.sessionState.optimizer.execute(plan))
  }

  def asSourceFilter(predicate: Expression): Option[Filter] =
    DataSourceStrategy.translateFilter(predicate, supportNestedPredicatePushdown = true)

  def isAConnectFrame(node: LogicalPlan): Boolean =
    node.getTagValue(LogicalPlan.PLAN_ID_TAG).nonEmpty

  /** Whether Spark SQL declares a setting of this name. */
  def isASetting(name: String): Boolean = SQLConf.containsConfigKey(name)

  def isRedacted(property: String): Boolean =
    Utils.redact(SparkEnv.get.conf, Seq(property -> "")).head._2.nonEmpty
}

/** One task that reads nothing, and can start only when the shuffle is written. */
private final class AfterShuffle(spark: SparkContext, shuffle: Dependency[_])
    extends RDD[Unit](spark, Seq(shuffle)) {
  override protected def getPartitions: Array[Partition] = Array(OnlyPartition)
  override def compute(part: Partition, task: TaskContext): Iterator[Unit] = Iterator.empty
}

private object OnlyPartition extends Partition {
  override def index: Int = 0
}
