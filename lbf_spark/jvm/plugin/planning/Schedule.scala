package lbfspark.plugin.planning

import scala.collection.mutable

import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.catalyst.plans.logical.Project

import lbfspark.plugin.graph._
import lbfspark.plugin.skipping.{SkipColumn, Skipping}
import lbfspark.plugin.stored.Lookup

/**
 * An edge with its prospects. `passing` is the share of the target that should pass, and `gain` the
 * nanoseconds that it should save. `feeders` are the filters of higher joins that narrow its
 * source. If it `onlySkips`, testing rows would cost more than it saves.
 */
final class Transfer(
    val edge: Edge,
    val stored: Lookup,
    val feeders: Seq[Transfer],
    val passing: Double,
    val gain: Double,
    val onlySkips: Boolean,
    val isForced: Boolean) {
  def pays: Boolean = isForced || gain > 0

  def targetKeys: Seq[Expression] = stored.found.fold(edge.targetKeys)(_.targetKeys)

  lazy val skips: Seq[SkipColumn] = Skipping.columnsOf(edge, targetKeys)

  /** Itself, and all that it is fed by. */
  lazy val chain: Seq[Transfer] = (feeders.flatMap(_.chain) :+ this).distinct
}

/**
 * Chooses among safe edges. It goes from the top join down, and gives each join one direction: one
 * input runs first, and its keys filter the other. So no two stages ever wait for each other. A
 * filter is kept if it should pay, or if it narrows the source of one that should.
 */
final class Schedule(graph: JoinGraph, settings: Settings, hints: Hints, lookUp: Edge => Lookup) {
  private val MostPerTarget = 4
  private val MostRowsPerKey = 10.0
  // The share that passes when no predicate tells. A whole table mostly holds every key that refers
  // to it, unless the user picked this join or stored a filter for it.
  private val UnknownShare = 0.9
  private val PickedShare = 0.3

  // For each place, the filters chosen so far at or below it
  private val received = mutable.Map[Place, List[Transfer]]().withDefaultValue(Nil)

  private val candidates: Seq[(Place, Either[Refusal, Seq[Transfer]])] =
    graph.joins.filter(isWanted).toList.map { join =>
      val chosen =
        graph.edgesOf(join, inputsToFilter(join)).flatMap(choose).left.map(namingHint(join, _))
      chosen.getOrElse(Nil).foreach(note)
      join -> chosen
    }

  /** Higher joins first. */
  val transfers: Seq[Transfer] = {
    val all = candidates.flatMap(_._2.getOrElse(Nil))
    all.filter(all.filter(_.pays).flatMap(_.chain).toSet)
  }

  /** For each join that was considered, why it has no filter; or None. */
  def verdicts: Seq[(Place, Option[Refusal])] = {
    val filtered = transfers.map(_.edge.join).toSet
    candidates.map {
      case (join, _) if filtered(join) => join -> None
      case (join, Left(refusal)) => join -> Some(refusal)
      case (join, Right(unused)) => join -> Some(whyNoGain(unused.map(_.edge)))
    }
  }

  private def isWanted(join: Place) = settings.enabled || Requested.on(join.node).nonEmpty

  private def inputsToFilter(join: Place): Seq[Int] = {
    val asked = Requested.on(join.node).map(request => Seq("left", "right").indexOf(request.prune))
    val hinted = Seq(0, 1).filter(input => hints.sourceIn(join.children(1 - input)).nonEmpty)
    Seq(asked.filter(_ >= 0).toSeq, hinted, Seq(0, 1)).find(_.nonEmpty).get
  }

  private def namingHint(join: Place, refusal: Refusal) =
    join.children.flatMap(hints.sourceIn).headOption.fold(refusal) { name =>
      refusal.copy(reason = s"The hint LBF($name) can't be followed. ${refusal.reason}")
    }

  private def note(transfer: Transfer): Unit =
    transfer.edge.route.foreach(place => received(place) ::= transfer)

  private def choose(edges: Seq[Edge]): Either[Refusal, Seq[Transfer]] = {
    // A broadcast's keys come free, and let a scan skip more than a stored filter does.
    def stored(edge: Edge) = if (isRightBelowItsJoin(edge)) Lookup() else lookUp(edge)
    val usable = edges.map(edge => edge -> stored(edge)).collect {
      case (edge, stored) if stored.found.nonEmpty || graph.whyNotGathered(edge).isEmpty =>
        assess(edge, stored)
    }
    val directions =
      usable.map(_.edge.source).distinct.map(source => usable.filter(_.edge.source eq source))
    if (directions.isEmpty) Left(graph.whyNotGathered(edges.head).get)
    else {
      val best = directions.minBy(rank)
      val useful = best
        .filter(each => each.pays || isWorthPassingOn(each))
        .filter(each => each.isForced || received(each.edge.target).count(_.pays) < MostPerTarget)
      if (useful.nonEmpty) Right(useful) else Left(whyNoGain(best.map(_.edge)))
    }
  }

  /** The most gain comes first; then a stored filter; then the smaller source. */
  private def rank(direction: Seq[Transfer]) = {
    val gain = direction.map(_.gain.max(0)).sum
    (-gain, !direction.exists(_.stored.found.nonEmpty), rows(direction.head.edge.source))
  }

  /** A broadcast join drops such a target's rows as early as a probe could. */
  private def isRightBelowItsJoin(edge: Edge) =
    Exchanges.isBroadcast(edge.source) && edge.route.tail.forall(_.node.isInstanceOf[Project])

  private def isWorthPassingOn(transfer: Transfer) = transfer.passing < UnknownShare

  private def assess(edge: Edge, stored: Lookup): Transfer = {
    val request = Requested.on(edge.join.node)
    val isStored = stored.found.nonEmpty
    // A filter that has reached the target by another way tells it nothing new.
    val known = received(edge.target).map(_.edge.source).toSet
    val feeders =
      if (isStored) Nil else received(edge.source).filterNot(feeder => known(feeder.edge.source))
    val passing = passingShare(
      edge,
      Estimates.kept(edge.source.node) * share(feeders),
      request.nonEmpty || stored.note.nonEmpty || isASlice(edge))
    // What reached the source from a higher join would else drop the target's rows only there.
    val last = (edge.join +: feeders.flatMap(_.chain).map(_.edge.join)).minBy(_.ancestors.size)
    val skipping = Estimates.rows(edge.target.node) * (1 - passing) * Costs.savedBySkipping(edge)
    val testing = Costs.perKey(edge.targetKeys)
    val perRow = (1 - passing) * Costs.savedByDropping(edge, last) - testing
    // A scan skips some of a key's rows and not others, which only some targets can bear.
    val needsNoTest = Exchanges.isBroadcast(edge.source) && edge.toleratesPartialKeys
    val onlySkips = needsNoTest && perRow <= 0
    val dropping = rows(edge.target) * (if (onlySkips) perRow.max(0) else perRow)
    val building = if (isStored) 0 else Costs.gathering(edge, rows(edge.source))
    val isForced = request.fold(settings.force)(_.force) || hints.sourceIn(edge.source).nonEmpty
    new Transfer(
      edge,
      stored,
      feeders,
      passing,
      skipping + dropping - building,
      onlySkips,
      isForced)
  }

  /** A micro-batch, or the changes that a command makes, mostly match a small part of a table. */
  private def isASlice(edge: Edge) = edge.source.node.isStreaming ||
    Safety.changesRows(graph.root.node) || Scans.files(edge.target.node).exists(Scans.isDeltaTarget)

  private def passingShare(edge: Edge, sourceKept: Double, isPicked: Boolean): Double = {
    val rowsPerKey = Estimates.rows(edge.source.node) / Estimates.rows(edge.target.node).max(1)
    // A key survives if any one of its rows does.
    val byPredicates = 1 - math.pow(1 - sourceKept, rowsPerKey.max(1).min(MostRowsPerKey))
    if (rowsPerKey > 1) byPredicates
    else byPredicates.min(if (isPicked) PickedShare else UnknownShare)
  }

  /** Filters from one source count once, however many tables they reach. */
  private def share(filters: Seq[Transfer]): Double =
    filters.groupBy(_.edge.source).values.map(_.map(_.passing).min).filter(_ < UnknownShare).product

  private def rows(place: Place): Double =
    Estimates.rows(place.node) * Estimates.kept(place.node) * share(received(place))

  private def whyNoGain(edges: Seq[Edge]): Refusal = {
    val edge = edges.maxBy(edge => Estimates.rows(edge.target.node))
    val (source, target) = (Estimates.rows(edge.source.node), Estimates.rows(edge.target.node))
    val name = Names.tables(edge.target.node)
    val savedByEach = Costs.savedBySkipping(edge) + Costs.savedByDropping(edge, edge.join)
    if (savedByEach > 0) {
      val cause =
        if (source > target) "the other side has more"
        else if (target * savedByEach < Costs.gathering(edge, source)) "too few to repay a filter"
        else "too few of them are expected to lack a partner"
      val cure = "spark.lbf.force=true filters it anyway"
      Refusal(f"$name has about $target%,.0f rows, and $cause. $cure.")
    } else if (Exchanges.isBroadcast(edge.source) && !Scans.isScan(edge.target.node)) {
      Refusal(s"Spark broadcasts this join, and no filter can move below it to a scan of $name.")
    } else if (Exchanges.isBroadcast(edge.source)) {
      Refusal(s"Spark broadcasts this join, and the reader of $name can't skip by this key.")
    } else Refusal(s"$name is already partitioned by the key, so it is not shuffled.")
  }
}
