package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.internal.SQLConf

/** A safe filter: `join` drops the target's rows whose keys its input `source` lacks. */
case class Edge(
    join: Place,
    source: Place,
    sourceKeys: Seq[Expression],
    target: Place,
    targetKeys: Seq[Expression]) {

  /** The steps that the target's rows take, up to the join. */
  def route: List[Place] = target.upTo(join)

  /** Whether dropping only some of an unmatched key's rows can do no harm on the way. */
  def toleratesPartialKeys: Boolean =
    route.tail.forall(step => Safety.toleratesPartialKeys(step.node))

  def dropsNulls: Boolean = !Safety.matchesNulls(join.node.asInstanceOf[Join])
}

/** Why a join has no filter, and what could be changed. */
case class Refusal(reason: String, isUnsafe: Boolean = false)

/**
 * Finds every filter that a plan's joins allow. From each input that a join may prune, it follows
 * the join's keys down as far as `Safety` permits. Any subset of the edges gives the plain query's
 * rows.
 */
final class JoinGraph(plan: LogicalPlan) {
  import JoinGraph._

  val root = new Place(plan, None)
  val places: Seq[Place] = root.topDown
  val joins: Seq[Place] = places.filter(_.node.isInstanceOf[Join])
  val sharing = new Sharing(places)

  private val observations = places.filter(_.node.isInstanceOf[CollectMetrics])

  /** A join's edges toward any of these inputs, 0 for left and 1 for right; or why it has none. */
  def edgesOf(place: Place, inputs: Seq[Int]): Either[Refusal, Seq[Edge]] = {
    val join = place.node.asInstanceOf[Join]
    val prunable = Safety.prunable(join.joinType).filter(inputs.contains)
    val sides = prunable.filterNot(join.children(_).isStreaming)
    val equalities = Safety.equalities(join)
    val pairs =
      equalities.filter(pair => pair.forall(Safety.isKey) && pair(0).dataType == pair(1).dataType)
    if (prunable.isEmpty) unsafe(s"A ${join.joinType.sql} join keeps the unmatched rows.")
    else if (sides.isEmpty)
      unsafe("A stream's rows may be kept for later, so only a table is filtered.")
    else if (equalities.isEmpty)
      unsafe("The condition has no equality between the two sides to filter on.")
    else if (pairs.isEmpty) {
      val key = equalities.head.find(!Safety.isKey(_)).getOrElse(equalities.head.head)
      unsafe(
        s"Keys such as ${Names.keys(Seq(key))} (${key.dataType.simpleString}) are not supported.")
    } else if (!Safety.runsOnce(place)) unsafe("It is part of a recursive query.")
    else if (!observations.forall(place.isWithin)) {
      // A filter can empty a stage, and Spark then drops the joins above it with all of their
      // inputs.
      unsafe("A filter could change what `observe` reports: observe after the join.")
    } else {
      val tried = sides.map(toward(place, _, pairs))
      val edges = tried.flatMap(_.getOrElse(Nil))
      if (edges.nonEmpty) Right(edges) else tried.head
    }
  }

  /** Why the keys of an edge's source can't be gathered while the query runs, if they can't. */
  def whyNotGathered(edge: Edge): Option[Refusal] = {
    val isAdaptive = SQLConf.get.adaptiveExecutionEnabled
    if (edge.join.exchanges.forall(_.isEmpty))
      Some("Spark neither shuffles nor broadcasts it by its keys.")
    else if (edge.source.exchange.isEmpty)
      Some("Spark broadcasts the side that could be filtered, before it reads the other.")
    else if (Exchanges.isStoredPartitioned(edge.source))
      Some("The other side is bucketed by the key, so it has no shuffle to take keys from.")
    else if (sharing.twins(edge.source).exists(sharing.feedsPruning)) Some(SparkFilters)
    else if (!isAdaptive && edge.route.exists(Exchanges.isBroadcast)) {
      Some("A broadcast can wait for a filter only with spark.sql.adaptive.enabled.")
    } else None
  }.map(Refusal(_))

  private def unsafe(reason: String) = Left(Refusal(reason, isUnsafe = true))

  private def toward(
      join: Place,
      side: Int,
      pairs: Seq[Seq[Expression]]): Either[Refusal, Seq[Edge]] = {
    val keys = pairs.map(pair => Key(atSource = pair(1 - side), here = pair(side)))
    val edges = targetsOf(join, join.children(side), keys).map { case (target, there) =>
      Edge(join, join.children(1 - side), there.map(_.atSource), target, there.map(_.here))
    }
    val wanted = edges.filterNot(hasSparksFilter)
    if (wanted.nonEmpty) Right(wanted)
    else if (edges.nonEmpty || sharing.feedsPruning(join)) Left(Refusal(SparkFilters))
    else
      Left(Refusal(
        "Spark computes the side that could be filtered once, for this join and for another use."))
  }

  /**
   * The lowest places where each key can be probed. Where one has to stop, all are probed together.
   */
  private def targetsOf(join: Place, place: Place, keys: Seq[Key]): Seq[(Place, Seq[Key])] =
    if (keys.isEmpty || sharing.feedsPruning(place) || sharing.isUsedBeyond(place, join)) Nil
    else {
      val isLast = Scans.isScan(place.node) || sharing.isComputedBeyond(place, join)
      val steps =
        for (key <- keys if !isLast; (at, there) <- Safety.below(place, key.here)
          if Safety.cannotFail(there))
          yield at -> key.copy(here = there)
      val lower = place.children.indices.map(at =>
        targetsOf(join, place.children(at), steps.filter(_._1 == at).map(_._2)))
      def holdAll(targets: Seq[(Place, Seq[Key])]) =
        keys.forall(key => targets.exists(_._2.exists(_.atSource eq key.atSource)))
      // A union's rows come from any one branch.
      val isCovered =
        if (place.node.isInstanceOf[Union]) lower.forall(holdAll) else holdAll(lower.flatten)
      lower.flatten ++ Seq(place -> keys).filter(_ => !isCovered && isComputedAnyway(join, place))
    }

  /**
   * Generated code computes a column only once it is needed, so maybe never for a row that a join
   * drops.
   */
  private def isComputedAnyway(join: Place, place: Place) =
    place.parent.contains(join) || Scans.isScan(place.node) || place.exchange.nonEmpty

  private def hasSparksFilter(edge: Edge): Boolean = {
    val columns = AttributeSet(edge.targetKeys.flatMap(_.references))
    edge.target.node.exists(_.expressions.exists(_.exists {
      case pruning: DynamicPruningSubquery =>
        pruning.pruningKey.references.exists(columns.contains) && sharing.fires(pruning)
      case bloom: BloomFilterMightContain => bloom.references.exists(columns.contains)
      case _ => false
    }))
  }
}

object JoinGraph {

  /** One of a join's equalities, on its way down the side that is filtered. */
  private case class Key(atSource: Expression, here: Expression)

  private val SparkFilters = "Spark's own partition pruning or runtime filter covers it."
}
