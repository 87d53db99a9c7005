package lbfspark.plugin.execution

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.filters._
import lbfspark.plugin.report.{Label, Run, Runs}

/** Which rows a probe tests. */
sealed trait Effort

object Effort {
  case object EveryRow extends Effort

  /** It rests while it rejects little. */
  case object WhileItPays extends Effort

  /** It only lets the scan skip, since the join comes next. */
  case object NoRow extends Effort
}

/** Whatever a scan's batches are tested for. With no `testers`, every row passes. */
trait Testing {
  def testers: Option[KeyTests]
}

/** What the physical steps of one probe share. Its name doesn't make two probes differ. */
case class Probing(supply: Supply, effort: Effort)(
    kinds: Array[DataType],
    @transient val label: Label)
    extends Testing {
  @transient private val context = SparkSession.active.sparkContext

  lazy val tested: SQLMetric = SQLMetrics.createMetric(context, "rows tested")
  lazy val kept: SQLMetric = SQLMetrics.createMetric(context, "rows kept")

  /** Asked for once, so that the scan and every attempt of every task go by one filter. */
  @transient lazy val outcome: Outcome = supply.outcome(context)

  @transient lazy val run: Run =
    Runs.record(label, new Run(outcome.kind, outcome.bytes, tested, kept))

  @transient override lazy val testers: Option[KeyTests] = {
    val resting = if (effort == Effort.WhileItPays) Some(KeyServer.issue()) else None
    val counts = run
    outcome.filter
      .filter(_ => effort != Effort.NoRow)
      .map(Testers(_, kinds, resting, counts.tested, counts.kept))
  }
}
