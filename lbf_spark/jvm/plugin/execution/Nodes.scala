package lbfspark.plugin.execution

import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression, ExpressionSet}
import org.apache.spark.sql.catalyst.plans.logical.{LogicalPlan, Statistics, UnaryNode}

import lbfspark.plugin.filters.Supply
import lbfspark.plugin.report.{Label, Labelled}
import lbfspark.plugin.skipping.SkipColumn

/**
 * A step of ours in a logical plan. Spark's estimates, and so its choices, are those of the plain
 * query.
 */
sealed trait Step extends UnaryNode {
  override def output: Seq[Attribute] = child.output
  override def maxRows: Option[Long] = child.maxRows
  override lazy val distinctKeys: Set[ExpressionSet] = child.distinctKeys
  override def stats: Statistics = child.stats
  override def nodeName: String = s"Lbf${getClass.getSimpleName}"
}

/**
 * Drops the rows whose key `supply` rules out, and has its scan skip by `skips`. `isShuffled` says
 * that its rows go straight to a shuffle, and `waits` that its stage could else start too soon.
 */
case class Probe(
    keys: Seq[Expression],
    supply: Supply,
    effort: Effort,
    skips: Seq[SkipColumn],
    isShuffled: Boolean,
    waits: Boolean,
    label: Label,
    child: LogicalPlan)
    extends Step
    with Labelled {
  override def argString(maxFields: Int): String = label.text(keys)
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}

/**
 * A join's input, whose `keys` go to `gatherings`. It is shuffled by `shuffleKeys`, or with none is
 * broadcast.
 */
case class Gather(
    keys: Seq[Seq[Expression]],
    gatherings: Seq[Gathering],
    shuffleKeys: Seq[Expression],
    child: LogicalPlan)
    extends Step {
  override def argString(maxFields: Int): String =
    keys.map(_.mkString("lbf_gather(", ", ", ")")).mkString(", ")
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}

/** Fails the query if a stored filter lacks one of its source's keys. */
case class Check(keys: Seq[Expression], supply: Supply, isShuffled: Boolean, child: LogicalPlan)
    extends Step {
  override def argString(maxFields: Int): String = keys.mkString(", ")
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}

/** See `SourcesFirstExec`. */
case class SourcesFirst(child: LogicalPlan) extends Step {
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}
