package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions.{DynamicPruningSubquery, Expression}
import org.apache.spark.sql.catalyst.plans.QueryPlan
import org.apache.spark.sql.catalyst.plans.logical.{Aggregate, Join, LogicalPlan, Window}
import org.apache.spark.sql.catalyst.trees.TreePattern.DYNAMIC_PRUNING_SUBQUERY
import org.apache.spark.sql.internal.SQLConf

/**
 * Spark runs equal parts of a query once. Our steps must keep them equal, or a UDF would run twice.
 */
final class Sharing(places: Seq[Place]) {

  /** Spark drops the others later: they are meant for a broadcast that the join doesn't make. */
  private lazy val prunings: Seq[DynamicPruningSubquery] = {
    val planned = for {
      place <- places
      expression <- place.node.expressions if expression.containsPattern(DYNAMIC_PRUNING_SUBQUERY)
      pruning <- expression.collect { case pruning: DynamicPruningSubquery => pruning }
    } yield pruning
    lazy val broadcasts = places.filter(Exchanges.isBroadcast).map(_.node.canonicalized).toSet
    planned.filter(pruning =>
      !pruning.onlyInBroadcast || broadcasts(pruning.buildQuery.canonicalized))
  }

  private lazy val pruningSources = prunings.map(_.buildQuery.canonicalized).toSet
  private lazy val byExchange =
    places.flatMap(place => exchangeOf(place).map(_ -> place)).groupBy(_._1)
  private lazy val bySteps = places.map(_.node).filter(isStep).groupBy(_.canonicalized)

  private def isStep(node: LogicalPlan) =
    node.isInstanceOf[Join] || node.isInstanceOf[Aggregate] || node.isInstanceOf[Window]

  /** Equal for two places if Spark will make one exchange for both. */
  private def exchangeOf(place: Place): Option[Any] = {
    val forWindow = place.parent.map(_.node).collect { case window: Window =>
      Exchange(window.partitionSpec, isBroadcast = false)
    }
    place.exchange.orElse(forWindow).map { exchange =>
      if (SQLConf.get.exchangeReuseEnabled)
        (place.node.canonicalized, normalised(exchange.keys, place), exchange.isBroadcast)
      else place
    }
  }

  def normalised(keys: Seq[Expression], place: Place): Seq[Expression] =
    keys.map(QueryPlan.normalizeExpressions(_, place.node.output))

  /** The places that share this one's exchange, itself among them, in the plan's order. */
  def twins(place: Place): Seq[Place] = exchangeOf(place).fold(Seq(place))(byExchange(_).map(_._2))

  /**
   * Every copy of a join gets the same filters, so only a part that also occurs outside them is at
   * risk.
   */
  def isUsedBeyond(place: Place, join: Place): Boolean = twins(place).size > copies(join)

  def isComputedBeyond(place: Place, join: Place): Boolean = copies(place) > copies(join)

  private def copies(place: Place) =
    if (isStep(place.node) && SQLConf.get.exchangeReuseEnabled)
      bySteps(place.node.canonicalized).size
    else 1

  /**
   * Dynamic partition pruning works only while its source equals the side that a join broadcasts.
   */
  def feedsPruning(place: Place): Boolean =
    pruningSources.nonEmpty && (place :: place.ancestors).exists(above =>
      pruningSources(above.node.canonicalized))

  def fires(pruning: DynamicPruningSubquery): Boolean = prunings.exists(_ eq pruning)
}
