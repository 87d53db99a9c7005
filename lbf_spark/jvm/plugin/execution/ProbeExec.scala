package lbfspark.plugin.execution

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.catalyst.plans.QueryPlan
import org.apache.spark.sql.execution.SparkPlan
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}

import lbfspark.plugin.filters._
import lbfspark.plugin.report.{Label, Run, Runs}
import lbfspark.plugin.skipping.{KeyRanges, ScanRanges}

/** Which rows a probe tests. */
sealed trait Effort

object Effort {
  case object EveryRow extends Effort

  /** It rests while it rejects little. */
  case object WhileItPays extends Effort

  /** It only gives the scan its ranges, since the join comes next. */
  case object NoRow extends Effort
}

/**
 * Drops the rows whose key `supply` rules out, and lets its scan skip them. `gate` gives no rows:
 * it keeps adaptive execution from starting this stage.
 */
case class ProbeExec(
    keys: Seq[Expression],
    supply: Supply,
    effort: Effort,
    @transient label: Label,
    child: SparkPlan,
    gate: Option[SparkPlan])
    extends KeyTestExec
    with KeyRanges {

  override def children: Seq[SparkPlan] = child +: gate.toSeq
  override def nodeName: String = "LbfProbe"
  override def argString(maxFields: Int): String = Option(label).fold("")(_.text(keys))

  override protected def withNewChildrenInternal(plans: IndexedSeq[SparkPlan]): SparkPlan =
    copy(child = plans.head, gate = plans.lift(1))

  // Spark runs equal stages once, and neither a name nor a wait makes them differ.
  override protected def doCanonicalize(): SparkPlan =
    ProbeExec(
      keys.map(QueryPlan.normalizeExpressions(_, child.output)),
      supply,
      effort,
      null,
      child.canonicalized,
      None)

  override lazy val metrics: Map[String, SQLMetric] = Map(
    "tested" -> SQLMetrics.createMetric(sparkContext, "rows tested"),
    "kept" -> SQLMetrics.createMetric(sparkContext, "rows kept"))

  // Asked for once, so that the scan and every attempt of every task go by one filter.
  @transient private lazy val outcome: Outcome = supply.outcome(sparkContext)

  override def spans: Seq[(Long, Long)] = outcome.spans

  @transient override protected lazy val tests: Option[KeyTests] = {
    val (tested, kept) = (metrics("tested"), metrics("kept"))
    Runs.record(label, Run(outcome.kind, outcome.bytes, offer.fold(0)(_.spans.size), tested, kept))
    val resting = if (effort == Effort.WhileItPays) Some(KeyServer.issue()) else None
    outcome.filter
      .filter(_ => effort != Effort.NoRow)
      .map(Testers(_, keys.map(_.dataType).toArray, resting, tested, kept))
  }

  override def inputRDDs(): Seq[RDD[InternalRow]] =
    ScanRanges.narrowed(this).map(Seq(_)).getOrElse(super.inputRDDs())
}
