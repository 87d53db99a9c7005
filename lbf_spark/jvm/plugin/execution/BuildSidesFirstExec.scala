package lbfspark.plugin.execution

import java.util.concurrent.TimeUnit

import scala.collection.mutable
import scala.concurrent.{ExecutionContext, Future}
import scala.util.Try

import org.apache.spark.FutureAction
import org.apache.spark.sql.execution.{SparkPlan, UnaryExecNode}
import org.apache.spark.sql.execution.exchange._
import org.apache.spark.sql.lbf.{Internals, Listening}

import lbfspark.plugin.gathering.FilterCoordinator
import lbfspark.plugin.report.Waited

/**
 * How probes wait without adaptive execution: this step starts the build sides below it before the
 * query's own job, each as soon as its own probes have their filters. It waits until each has
 * ended, or has used up its budget; the query's job then shares any stage that is still running.
 * This happens while the plan is prepared, which Spark tries again after a cancel.
 */
case class BuildSidesFirstExec(child: SparkPlan) extends UnaryExecNode with PassingExec {
  override def nodeName: String = "LbfBuildSidesFirst"
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)

  override protected def doPrepare(): Unit = Waited.during(sparkContext) {
    val jobs = mutable.Buffer[FutureAction[_]]()
    awaitBroadcasts()
    try supplyProbes(jobs)
    catch { case error: Throwable => jobs.foreach(_.cancel()); throw error }
    for (job <- jobs if !job.isCompleted) Listening.cancelWithQuery(sparkContext, job)
  }

  /**
   * They have begun, and would time out if a shuffle's tasks took the slots. An error is left for
   * the join that asks for the broadcast.
   */
  private def awaitBroadcasts(): Unit = steps(child).foreach {
    case broadcast: BroadcastExchangeExec =>
      broadcast.prepare()
      Try(broadcast.relationFuture.get(conf.broadcastTimeout, TimeUnit.SECONDS))
    case _ =>
  }

  private def supplyProbes(jobs: mutable.Buffer[FutureAction[_]]): Unit = {
    implicit val sameThread: ExecutionContext = ExecutionContext.fromExecutor(_.run())
    val exchanges = steps(child)
      .collect { case exchange: Exchange => GatherExec.bind(exchange).map(_ -> exchange) }
      .flatten
      .groupBy(_._1)
      .map { case (coordinator, all) => coordinator -> all.map(_._2).distinct }
    val unsettled = mutable.LinkedHashSet(probesIn(child).filter(exchanges.contains): _*)
    val feeders = unsettled.map(each => each -> exchanges(each).flatMap(probesIn)).toMap
    val released = unsettled.map(each => each -> each.startWaiting(sparkContext)).toMap
    val running = mutable.Map[FilterCoordinator, Future[Any]]()

    def start(coordinator: FilterCoordinator) = {
      // Any other is a broadcast, or another engine has replaced it and its probes pass every row.
      val stages: Seq[FutureAction[Unit]] = exchanges(coordinator).collect {
        case shuffle: ShuffleExchangeExec =>
          Internals.startWriting(shuffle)
      }
      jobs ++= stages
      running(coordinator) = Future.sequence(stages: Seq[Future[Unit]])
    }

    while (unsettled.nonEmpty) {
      val unstarted = unsettled.toVector.filter(each => !running.contains(each) && each.isWaitedFor)
      val ready = unstarted.filterNot(feeders(_).exists(unsettled))
      // Equal build sides can feed each other.
      (if (ready.isEmpty && running.isEmpty) unstarted.take(1) else ready).foreach(start)
      Internals.await(Future.firstCompletedOf(running.values ++ unsettled.toVector.map(released)))
      for (each <- unsettled.toVector
        if !each.isWaitedFor || running.get(each).exists(_.isCompleted)) {
        running.remove(each).filter(_.isCompleted).foreach(Internals.await)
        each.filter(sparkContext)
        each.stopWaiting()
        unsettled -= each
      }
    }
  }

  private def probesIn(plan: SparkPlan): Seq[FilterCoordinator] =
    steps(plan).collect { case ProbeExec(_, Probing(coordinator: FilterCoordinator, _), _, _, _) =>
      coordinator
    }

  private def steps(plan: SparkPlan): Seq[SparkPlan] = plan.flatMap {
    case reused: ReusedExchangeExec => steps(reused.child)
    case step => Seq(step)
  }
}
