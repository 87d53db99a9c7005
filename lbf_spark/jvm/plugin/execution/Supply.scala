package lbfspark.plugin.execution

import java.util.concurrent.{ExecutionException, Executors, Future}

import org.apache.spark.sql.execution.{SQLExecution, SparkPlan}
import org.apache.spark.sql.execution.metric.SQLMetric

import lbfspark.plugin.expressions.Shipped

/** With no `filter`, every row passes and `kind` says why. `spans`, if known, hold every key. */
case class Outcome(kind: String, filter: Option[Shipped] = None, bytes: Long = 0, spans: Seq[(Long, Long)] = Nil)

/** Where a probe's filter comes from. Every copy of a plan node shares one. */
trait Supply extends Serializable {
  def start(probe: SparkPlan, subquery: SparkPlan): Unit = ()
  def await(probe: SparkPlan): Outcome
}

/**
 * A filter that is built once, while the query runs. It gives up if most of its source passes:
 * of a scan's rows, once `patience` keys are in; or of about `sourceRows`, if it reads a shuffle.
 */
final class Build(val rate: Double, val memoryLimit: Long, val patience: Long, val sourceRows: Long) extends Supply {
  @transient @volatile private[execution] var outcome: Outcome = _
  @transient private var running: Future[_] = _

  override def start(probe: SparkPlan, subquery: SparkPlan): Unit = synchronized {
    if (running == null || running.isDone && outcome == null) { // A cancelled query can run again.
      running = SQLExecution.withThreadLocalCaptured(probe.session, Build.threads)(subquery.executeCollect())
    }
  }

  override def await(probe: SparkPlan): Outcome = {
    try synchronized(running).get()
    catch { case error: ExecutionException => throw error.getCause }
    outcome
  }
}

object Build {
  // Builds wait for other builds, so Spark's pool of 16 subquery threads could deadlock.
  private val threads = Executors.newCachedThreadPool { (task: Runnable) =>
    val thread = new Thread(task, "lbf-build")
    thread.setDaemon(true)
    thread
  }
}

case class Run(kind: String, bytes: Long, ranges: Int, tested: SQLMetric, kept: SQLMetric)

/** Recent probes, for `lbf.explain`: `write`, `show` and `count` each run a plan of their own. */
object Runs {
  private val recent = new java.util.LinkedHashMap[Label, Run]() {
    override def removeEldestEntry(eldest: java.util.Map.Entry[Label, Run]): Boolean = size > 256
  }

  def record(label: Label, run: Run): Unit = synchronized {
    recent.remove(label)
    recent.put(label, run)
  }

  def last(label: Label): Option[Run] = synchronized(Option(recent.get(label)))
}
