package lbfspark.plugin.execution

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.execution.metric.SQLMetrics
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.filters._
import lbfspark.plugin.gathering.FilterSupplier
import lbfspark.plugin.report.{Label, Run, Runs}

/** Which rows a probe tests. */
sealed trait Effort

object Effort {
  case object EveryRow extends Effort

  /** It is switched off for a while after each `window` of rows in which it drops almost none. */
  case class WhileItPays(window: Int) extends Effort

  /** It only lets the scan skip, since the join comes next. */
  case object NoRow extends Effort
}

/** Whatever a scan's batches are tested for. With no `testers`, every row passes. */
trait Testing {
  def testers: Option[KeyTestFactory]
}

/** What the physical steps of one probe share. Its label doesn't make two probes differ. */
case class Probing(supplier: FilterSupplier, effort: Effort)(
    kinds: Array[DataType],
    @transient val label: Label)
    extends Testing {
  @transient private val context = SparkSession.active.sparkContext

  lazy val counts: RowCounts = RowCounts(
    SQLMetrics.createMetric(context, "rows tested"),
    SQLMetrics.createMetric(context, "rows kept"),
    SQLMetrics.createMetric(context, "rows passed untested"))

  /** Asked for once, so that the scan and every attempt of every task go by one filter. */
  @transient lazy val filter: JoinFilter = supplier.filter(context)

  @transient lazy val run: Run = Runs.record(label, new Run(filter, counts, effort == Effort.NoRow))

  @transient override lazy val testers: Option[KeyTestFactory] = (run.passesAll, effort) match {
    case (Some(_), _) | (_, Effort.NoRow) => None
    case (_, Effort.EveryRow) => Some(JoinTesters(filter, kinds, None, counts, Int.MaxValue))
    case (_, Effort.WhileItPays(window)) =>
      Some(JoinTesters(filter, kinds, Some(KeyServer.issue()), counts, window))
  }
}
