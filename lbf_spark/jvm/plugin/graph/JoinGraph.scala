package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.plans.LeftExistence
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.internal.SQLConf

import lbfspark.plugin.filters.RangeEnds
import lbfspark.plugin.reasons._

/**
 * A safe filter: `join` drops the rows of `probe` whose keys its input `build` lacks. `probe` is
 * the join's other input, or lies below it. With `ends`, the build side's keys are the ends of a
 * range, in which the probe side's one key must lie.
 */
case class Edge(
    join: PlanPosition,
    build: PlanPosition,
    buildKeys: Seq[Expression],
    probe: PlanPosition,
    probeKeys: Seq[Expression],
    ends: Option[RangeEnds] = None) {

  /** The steps that the probe side's rows take, up to the join. */
  def route: List[PlanPosition] = probe.upTo(join)

  /** Whether dropping only some of an unmatched key's rows can do no harm on the way. */
  def toleratesPartialKeys: Boolean =
    route.tail.forall(step => Safety.toleratesPartialKeys(step.node))

  /** Whether each of those rows is shuffled on the way, or compared with every row of a side. */
  def isCostly: Boolean = route.exists(Exchanges.isShuffled) || Exchanges.isNestedLoop(join)

  def dropsNulls: Boolean = !Safety.matchesNulls(join.node.asInstanceOf[Join])
}

/**
 * Finds every filter that a plan's joins allow. From each input that a join may prune, it follows
 * the join's keys down as far as `Safety` permits. Any subset of the edges gives the plain query's
 * rows.
 */
final class JoinGraph(plan: LogicalPlan) {
  import JoinGraph._

  val root = new PlanPosition(plan, None)
  val positions: Seq[PlanPosition] = root.topDown
  val joins: Seq[PlanPosition] = positions.filter(_.node.isInstanceOf[Join])
  val sharing = new Sharing(positions)

  private val observations = positions.filter(_.node.isInstanceOf[CollectMetrics])
  private val extraWork = new ExtraWork

  /** A join's edges toward any of these inputs, 0 for left and 1 for right; or why it has none. */
  def edgesOf(position: PlanPosition, inputs: Seq[Int]): Either[Reason, Seq[Edge]] = {
    val join = position.node.asInstanceOf[Join]
    val prunable = Safety.prunable(join.joinType).filter(inputs.contains)
    val sides = prunable.filterNot(side => Safety.readsAStream(join.children(side)))
    val equalities = Safety.equalities(join)
    val pairs =
      equalities
        .filter(pair => pair.forall(Safety.isKey) && pair(0).dataType == pair(1).dataType)
        .take(MostKeyColumns)
    lazy val hasRanges = sides.exists(Ranges.of(join, _).nonEmpty)
    if (prunable.isEmpty) Left(KeepsUnmatchedRows(join.joinType.sql))
    else if (sides.isEmpty) Left(StreamOnProbeSide())
    else if (equalities.isEmpty && !hasRanges) Left(if (isNotIn(join)) NotIn() else NoEquality())
    else if (pairs.isEmpty && !hasRanges) {
      val key = equalities.head.find(!Safety.isKey(_)).getOrElse(equalities.head.head)
      Left(UnsupportedKey(Names.keys(Seq(key), join), key.dataType.simpleString))
    } else if (position.isInALoop) Left(RecursiveQuery())
    // A filter can empty a stage, and Spark then drops the joins above it with all of their inputs.
    else if (!observations.forall(position.isWithin)) Left(Observed())
    else {
      val tried = sides.map(toward(position, _, pairs))
      val edges = tried.flatMap(_.getOrElse(Nil))
      if (edges.nonEmpty) Right(edges) else tried.head
    }
  }

  /** Why an edge's build side can't be read before its probe side, if it can't. */
  def whyNotReadFirst(edge: Edge): Option[Reason] = {
    val isAdaptive = SQLConf.get.adaptiveExecutionEnabled
    if (edge.join.exchanges.forall(_.isEmpty)) Some(NoExchange())
    else if (edge.build.exchange.isEmpty) Some(ProbeSideBroadcast())
    else if (Exchanges.isStoredPartitioned(edge.build)) Some(BuildSideBucketed())
    else if (sharing.twins(edge.build).exists(sharing.feedsPruning)) Some(SparkFiltersIt())
    else if (!isAdaptive && edge.route.exists(Exchanges.isBroadcast)) Some(NeedsAdaptiveExecution())
    else if (!isAdaptive) None
    else unsureBroadcasts(edge).headOption.map(side => SideUnderestimated(Names.tables(side.node)))
  }

  /** Why reading all of it would do what Spark does not. This can be slow to find out. */
  def whyNotReadWhole(build: PlanPosition): Option[Reason] =
    sharing.twins(build).flatMap(extraWork.objection).headOption

  /**
   * Spark may take back a broadcast that it has planned, when a shuffle shows that side to be large
   * or the other to be smaller. A filter below that shuffle would hide the one and delay the other.
   */
  private def unsureBroadcasts(edge: Edge): Seq[PlanPosition] = for {
    side <- edge.probe :: edge.probe.ancestors
    join <- side.parent.toSeq
    if join.node.isInstanceOf[Join] && takesItsSizeFromAShuffle(side, edge)
    broadcast <- join.children
    if Exchanges.isBroadcast(broadcast) && !hasAHint(broadcast)
    if Sizes.mayOutgrowAShuffle(broadcast)
  } yield broadcast

  /**
   * Spark's estimate of a join with the columns of both sides is their product, and never small.
   */
  private def takesItsSizeFromAShuffle(side: PlanPosition, edge: Edge): Boolean = {
    def passesItOn(step: LogicalPlan) = step match {
      case join: Join => LeftExistence.unapply(join.joinType).nonEmpty
      case _ => true
    }
    val downward = (edge.probe :: edge.probe.ancestors).takeWhile(_ ne side).reverse
    downward.takeWhile(step => passesItOn(step.parent.get.node)).exists(Exchanges.isShuffled)
  }

  private def hasAHint(side: PlanPosition): Boolean = {
    val join = side.parent.get
    val hint = join.node.asInstanceOf[Join].hint
    Seq(hint.leftHint, hint.rightHint)(join.children.indexOf(side))
      .exists(_.strategy.contains(BROADCAST))
  }

  private def toward(
      join: PlanPosition,
      side: Int,
      pairs: Seq[Seq[Expression]]): Either[Reason, Seq[Edge]] = {
    val input = join.children(side)
    // A broadcast join computes no key of its streamed side if the broadcast is empty.
    val (usable, failing) =
      pairs.partition(pair => !Exchanges.isLookedUp(input) || Infallible.expression(pair(side)))
    val keys = usable.map(pair => Key(onBuildSide = pair(1 - side), here = pair(side)))
    val edges = probesOf(join, input, keys).map { case (probe, there) =>
      Edge(join, join.children(1 - side), there.map(_.onBuildSide), probe, there.map(_.here))
    }
    val ranges = Ranges.of(join.node.asInstanceOf[Join], side)
    val all = edges ++ ranges.flatMap(rangeEdges(join, side, _))
    val wanted = all.filterNot(hasSparksFilter)
    val unsure = failing.map(_(side)) ++ ranges.map(_.column).filterNot(Infallible.expression)
    if (wanted.nonEmpty) Right(wanted)
    else if (all.nonEmpty || sharing.feedsPruning(join)) Left(SparkFiltersIt())
    else if (usable.isEmpty && unsure.nonEmpty) Left(KeyMayFail(Names.keys(unsure, input.node)))
    else if (usable.isEmpty && ranges.isEmpty) Left(NoEquality())
    else Left(ProbeSideShared())
  }

  /**
   * A range can be wider than its condition, and so pass only some of a group's rows. It therefore
   * stops above an aggregate, a window or an outer join.
   */
  private def rangeEdges(join: PlanPosition, side: Int, range: RangeCondition): Seq[Edge] =
    for {
      key <- Seq(Key(range.values.head, range.column, isRange = true))
      if Infallible.expression(range.column)
      (probe, Seq(there)) <- probesOf(join, join.children(side), Seq(key))
    } yield {
      val ends = range.ends(there.here)
      Edge(join, join.children(1 - side), range.values, probe, Seq(there.tested), Some(ends))
    }

  /**
   * The lowest positions where each key can be probed. Where one has to stop, all are probed
   * together.
   */
  private def probesOf(
      join: PlanPosition,
      position: PlanPosition,
      keys: Seq[Key]): Seq[(PlanPosition, Seq[Key])] =
    if (keys.isEmpty || sharing.feedsPruning(position) || sharing.isUsedBeyond(position, join)) Nil
    else {
      val isLast = Scans.isScan(position.node) || sharing.isComputedBeyond(position, join)
      val steps =
        for (key <- keys if !isLast; (at, there) <- Safety.below(position, key.here)
          if !key.isRange || Safety.toleratesPartialKeys(position.node)
          if Infallible.expression(key.copy(here = there).tested))
          yield at -> key.copy(here = there)
      val lower = position.children.indices.map(at =>
        probesOf(join, position.children(at), steps.filter(_._1 == at).map(_._2)))
      def holdAll(probes: Seq[(PlanPosition, Seq[Key])]) =
        keys.forall(key => probes.exists(_._2.exists(_.onBuildSide eq key.onBuildSide)))
      // A union's rows come from any one branch.
      val isCovered =
        if (position.node.isInstanceOf[Union]) lower.forall(holdAll) else holdAll(lower.flatten)
      lower.flatten ++ Seq(position -> keys).filter(_ =>
        !isCovered && isComputedAnyway(join, position))
    }

  /**
   * Generated code computes a column only once it is needed, so maybe never for a row that a join
   * drops.
   */
  private def isComputedAnyway(join: PlanPosition, position: PlanPosition) =
    position.parent.contains(join) || Scans.isScan(position.node) || position.exchange.nonEmpty

  private def hasSparksFilter(edge: Edge): Boolean = {
    val columns = AttributeSet(edge.probeKeys.flatMap(_.references))
    edge.probe.node.exists(_.expressions.exists(_.exists {
      case pruning: DynamicPruningSubquery =>
        pruning.pruningKey.references.exists(columns.contains) && sharing.fires(pruning)
      case bloom: BloomFilterMightContain => bloom.references.exists(columns.contains)
      case _ => false
    }))
  }
}

object JoinGraph {

  // As for a built filter. Filtering by some of a key's columns is safe, and more would add little.
  private val MostKeyColumns = 64

  /** Spark writes its condition as `a = b OR isnull(a = b)`. */
  private def isNotIn(join: Join) = join.condition.exists(_.exists {
    case Or(equal: EqualTo, IsNull(same)) => equal.semanticEquals(same)
    case _ => false
  })

  /** One of a join's equalities or ranges, on its way down the side that is filtered. */
  private case class Key(onBuildSide: Expression, here: Expression, isRange: Boolean = false) {

    /** What a probe computes. */
    def tested: Expression = if (isRange) Ranges.argumentOf(here)._1 else here
  }
}
