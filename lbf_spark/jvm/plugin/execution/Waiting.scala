package lbfspark.plugin.execution

import java.util.UUID
import java.util.concurrent.{CompletableFuture, Future => JavaFuture}

import scala.collection.mutable
import scala.concurrent.Future

import org.apache.spark.broadcast.Broadcast
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.catalyst.plans.logical.Statistics
import org.apache.spark.sql.execution.{LeafExecNode, SparkPlan, UnaryExecNode}
import org.apache.spark.sql.execution.exchange._
import org.apache.spark.sql.lbf.Internals

import lbfspark.plugin.gathering.FilterCoordinator

/**
 * How a probe waits for its build side under adaptive execution. Spark starts a stage once every
 * exchange below it is done, and this one is done when the `coordinator` says so. It holds no
 * thread and runs no job.
 */
case class GateExec(coordinator: FilterCoordinator, child: SparkPlan = NoRowsExec())
    extends BroadcastExchangeLike {
  override val runId: UUID = UUID.randomUUID

  override def nodeName: String = "LbfWait"
  override def argString(maxFields: Int): String = ""
  override def relationFuture: JavaFuture[Broadcast[Any]] = CompletableFuture.completedFuture(null)
  override def runtimeStatistics: Statistics = Statistics(sizeInBytes = 0)
  override protected def doExecute(): RDD[InternalRow] = child.execute()
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)

  // Spark only notes that a stage has a result.
  @transient override protected lazy val completionFuture: Future[Broadcast[Any]] =
    coordinator.startWaiting(sparkContext).asInstanceOf[Future[Broadcast[Any]]]
}

case class NoRowsExec(output: Seq[Attribute] = Nil) extends LeafExecNode {
  override protected def doExecute(): RDD[InternalRow] = sparkContext.emptyRDD
}

/**
 * How probes wait without adaptive execution: this step runs the build sides below it, in order,
 * before the query's own job. It does so while the plan is prepared, which Spark tries again after
 * a cancel.
 */
case class BuildSidesFirstExec(child: SparkPlan) extends UnaryExecNode with PassingExec {
  override def nodeName: String = "LbfBuildSidesFirst"
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)

  override protected def doPrepare(): Unit = {
    val buildSides = steps(child).collect { case exchange: Exchange =>
      GatherExec.bind(exchange).map(_ -> exchange)
    }.flatten
    val started = mutable.Set[FilterCoordinator]()
    def supplyProbesIn(plan: SparkPlan): Unit =
      for (coordinator <- steps(plan).collect { case ProbeExec(_, Probing(from, _), _, _, _) =>
          from
        } if started.add(coordinator)) {
        for ((`coordinator`, exchange) <- buildSides) {
          supplyProbesIn(exchange)
          run(exchange)
        }
        coordinator.filter(sparkContext)
      }
    supplyProbesIn(child)
  }

  private def steps(plan: SparkPlan): Seq[SparkPlan] = plan.flatMap {
    case reused: ReusedExchangeExec => steps(reused.child)
    case step => Seq(step)
  }

  private def run(exchange: Exchange): Unit = exchange match {
    case shuffle: ShuffleExchangeExec => Internals.write(shuffle)
    case broadcast: BroadcastExchangeExec => broadcast.executeBroadcast[Any]()
    case _ => // Another engine has replaced it, and its probes pass every row.
  }
}
