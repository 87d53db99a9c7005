package lbfspark.plugin.execution

import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.catalyst.plans.logical.{Join, LeafNode, LogicalPlan, Statistics}
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.execution.{PlanLater, SparkPlan}
import org.apache.spark.sql.execution.adaptive.{
  BroadcastQueryStageExec, LogicalQueryStage, QueryStageExec
}

import lbfspark.plugin.graph.Sizes

/**
 * Above a filter, a join's side counts as no smaller than Spark first estimated it, until it has
 * been measured.
 *
 * Adaptive execution estimates a side from any shuffle inside it. Take a side that explodes each
 * row of a 50 MB shuffle into 365. A filter shrinks that shuffle to 1 MB, so Spark would take the
 * side for 1 MB and broadcast 365. Here the side keeps its first estimate, so Spark shuffles it as
 * planned. That measures it, and Spark broadcasts it if it really is small.
 */
private object MeasuredJoins {
  private val firstEstimates = TreeNodeTag[Seq[BigInt]]("lbf_first_estimates")

  def noteFirstEstimates(join: Join): Unit =
    join.setTagValue(firstEstimates, join.children.map(_.stats.sizeInBytes))

  def governs(join: Join): Boolean = join.getTagValue(firstEstimates).nonEmpty

  /** Spark's way to run this join, given those sizes. Its sides are left to be planned. */
  def choice(join: Join): SparkPlan = {
    val sides = join.getTagValue(firstEstimates).fold(join.children) {
      join.children.zip(_).map { case (side, first) => withHonestSize(side, first) }
    }
    Planner.sparksChoice(join.copy(left = sides.head, right = sides.last)).mapChildren {
      case PlanLater(Resized(side, _)) => PlanLater(side)
      case other => other
    }
  }

  private def withHonestSize(side: LogicalPlan, first: BigInt): LogicalPlan = side match {
    case LogicalQueryStage(_, _: BroadcastQueryStageExec) => side // The choice has been made.
    case _ =>
      val bound = measured(side)
      val least = bound.fold(first)(_.min(first))
      // Spark has a threshold of its own for measured sizes.
      val isRuntime = side.stats.isRuntime && bound.nonEmpty
      if (side.stats.sizeInBytes >= least && side.stats.isRuntime == isRuntime) side
      else Resized(side, Statistics(side.stats.sizeInBytes.max(least), isRuntime = isRuntime))
  }

  /** The size of a stage that has ended, if this side is sure to be about as small. */
  private def measured(side: LogicalPlan): Option[BigInt] = side match {
    case LogicalQueryStage(step, planned) =>
      planned.collectFirst { case stage: QueryStageExec => stage }.flatMap { stage =>
        // An aggregate has its shuffle inside it.
        val bounds = (stage eq planned) || Sizes.cannotGrow(step)
        if (bounds && stage.isMaterialized) Some(stage.getRuntimeStatistics.sizeInBytes) else None
      }
    case _ if side.isInstanceOf[Step] || Sizes.cannotGrow(side) => measured(side.children.head)
    case _ => None
  }

  private case class Resized(side: LogicalPlan, size: Statistics) extends LeafNode {
    override def output: Seq[Attribute] = side.output
    override def stats: Statistics = size
  }
}
