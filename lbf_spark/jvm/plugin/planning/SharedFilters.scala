package lbfspark.plugin.planning

import scala.collection.mutable

import org.apache.spark.sql.catalyst.expressions.Expression

import lbfspark.plugin.graph.{PlanPosition, Sharing}

/**
 * Numbers a plan's filters. Transfers share one if they take the same keys from the same exchange.
 * Equal build sides have the same exchange only if they are themselves filtered alike, which a hint
 * on one of them can prevent.
 */
private final class SharedFilters(sharing: Sharing, transfers: Seq[Transfer]) {
  import SharedFilters._

  private val byProbeSide = transfers.groupBy(_.edge.probe)
  private val numbers = mutable.Map[Definition, Int]()
  private val known = mutable.Map[Transfer, Int]()

  def numberOf(transfer: Transfer): Int = known.getOrElse(
    transfer, {
      val build = transfer.edge.build
      val definition = Definition(
        sharing.twins(build).head,
        probesWithin(build),
        sharing.normalised(transfer.edge.buildKeys, build),
        transfer.kind.identity
      )
      val number = numbers.getOrElseUpdate(definition, numbers.size)
      known(transfer) = number
      number
    }
  )

  /** The positions whose exchange is this build side's, itself among them. */
  def copiesOf(build: PlanPosition): Seq[PlanPosition] =
    sharing.twins(build).filter(probesWithin(_) == probesWithin(build))

  private def probesWithin(side: PlanPosition): Seq[Set[Int]] =
    if (sharing.twins(side).size == 1) Nil
    else side.topDown.map(byProbeSide.getOrElse(_, Nil).map(numberOf).toSet)
}

private object SharedFilters {
  private case class Definition(
      firstTwin: PlanPosition,
      probesWithin: Seq[Set[Int]],
      keys: Seq[Expression],
      kind: Any)
}
