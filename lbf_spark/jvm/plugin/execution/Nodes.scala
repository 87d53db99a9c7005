package lbfspark.plugin.execution

import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression, ExpressionSet}
import org.apache.spark.sql.catalyst.plans.logical.{LogicalPlan, Statistics, UnaryNode}

import lbfspark.plugin.gathering.{FilterCoordinator, FilterSupplier}
import lbfspark.plugin.graph.PassesRowsOn
import lbfspark.plugin.report.{Label, Labelled}

/**
 * A step of ours in a logical plan. It passes on its child's estimates, so Spark makes the choices
 * that it makes for the plain query. Spark may copy it with new ids for its columns, so it must
 * hold each column as an expression of its own, and never inside another object.
 */
sealed trait Step extends UnaryNode with PassesRowsOn {
  override def output: Seq[Attribute] = child.output
  override def maxRows: Option[Long] = child.maxRows
  override lazy val distinctKeys: Set[ExpressionSet] = child.distinctKeys
  override def stats: Statistics = child.stats
  override def nodeName: String = s"Lbf${getClass.getSimpleName}"
}

/**
 * Drops the rows whose key the supplier's filter rules out, and has its scan skip by `skips`.
 * `isShuffled` says that its rows go straight to a shuffle. It `waits` if its stage could otherwise
 * start before the build side has ended. If its scan is `indexed`, the filter is a choice of files.
 */
case class Probe(
    keys: Seq[Expression],
    supplier: FilterSupplier,
    effort: Effort,
    skips: Seq[SkipColumn],
    isShuffled: Boolean,
    waits: Boolean,
    label: Label,
    child: LogicalPlan,
    indexed: Option[IndexedScan])
    extends Step
    with Labelled {

  /** None if its keys come from no build side. */
  def coordinator: Option[FilterCoordinator] =
    Some(supplier).collect { case gathering: FilterCoordinator => gathering }

  override def argString(maxFields: Int): String = label.text(keys)
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}

/**
 * A join's build side, with one list of `keys` for each of the `coordinators`. It is shuffled by
 * `shuffleKeys`, or broadcast if there are none. Adaptive execution may drop that shuffle, unless
 * it `isShared` with an equal side.
 */
case class Gather(
    keys: Seq[Seq[Expression]],
    coordinators: Seq[FilterCoordinator],
    shuffleKeys: Seq[Expression],
    isShared: Boolean,
    child: LogicalPlan)
    extends Step {
  def isShuffled: Boolean = shuffleKeys.nonEmpty

  override def argString(maxFields: Int): String =
    keys.map(_.mkString("lbf_gather(", ", ", ")")).mkString(", ")
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}

/** See `BuildSidesFirstExec`. */
case class BuildSidesFirst(child: LogicalPlan) extends Step {
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}
