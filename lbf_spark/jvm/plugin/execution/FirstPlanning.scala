package lbfspark.plugin.execution

import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}

import lbfspark.plugin.gathering.FilterCoordinator
import lbfspark.plugin.graph.PlanPosition

/**
 * Notes what Spark's first plan says of each step above a probe, for when it plans them again. This
 * comes after the optimizer, which copies each WITH clause once our rule has run.
 */
private object FirstPlanning {
  def note(query: LogicalPlan): Unit =
    if (query.exists(_.isInstanceOf[Gather])) visit(new PlanPosition(query, None))

  /** None if no probe is at or below it. Else the filters there whose joins are higher up. */
  private def visit(position: PlanPosition): Option[Set[FilterCoordinator]] = {
    val below = position.children.map(visit)
    val own = position.node match {
      case probe: Probe => probe.coordinator.map(Set(_))
      case _ => None
    }
    val joinedHere = position.node.children.flatMap {
      case buildSide: Gather => buildSide.coordinators
      case _ => Nil
    }
    for (filters <- (own ++ below.flatten).reduceOption(_ ++ _)) yield {
      OnePartitionExec.standsInIfEmptied(position.node)
      position.node match {
        case join: Join =>
          val isNarrowed = below.map(_.exists(each => (each -- joinedHere).nonEmpty))
          for (side <- Seq(0, 1) if below(side).nonEmpty || isNarrowed(1 - side))
            KeptShuffles.noteFirstPlan(position.children(side), isNarrowed(1 - side))
          MeasuredJoins.noteFirstEstimates(join)
        case _ =>
      }
      filters -- joinedHere
    }
  }
}
