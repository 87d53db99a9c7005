package lbfspark.plugin.planning

import scala.collection.mutable

import org.apache.spark.sql.catalyst.plans.logical.{Join, Project}

import lbfspark.plugin.formats.Delta
import lbfspark.plugin.graph._
import lbfspark.plugin.reasons._
import lbfspark.plugin.stored.{Lookup, StoredFilters}

/**
 * An edge with its prospects. `passing` is the share of the probe side that should pass, and `gain`
 * the nanoseconds that it should save. `feeders` are the filters of higher joins that narrow its
 * build side. If it `onlySkips`, testing rows would cost more than it saves.
 */
final class Transfer(
    val edge: Edge,
    val skips: SkipColumns,
    val settings: Settings,
    val kind: FilterKind,
    val feeders: Seq[Transfer],
    val passing: Double,
    val gain: Double,
    val onlySkips: Boolean,
    val isForced: Boolean) {
  def shouldPay: Boolean = isForced || gain > 0

  def isWanted: Boolean = shouldPay || isWorthALook

  /**
   * No estimate tells a short list of ids from a table that holds every key. So the keys of a far
   * smaller side are always gathered, if there is a scan that can skip or a shuffle to spare. The
   * probe then finds out what share passes.
   */
  private def isWorthALook = {
    val (buildRows, probeRows) = (Estimates.rows(edge.build.node), Estimates.rows(edge.probe.node))
    val isSmall = buildRows <= settings.thresholds.smallBuildRows
    val maySkip = isSmall && probeRows >= Transfer.LeastRowsPerKey * buildRows &&
      edge.toleratesPartialKeys && skips.allowed.nonEmpty
    val mayDrop = probeRows >= Transfer.FarSmaller * buildRows && edge.isCostly
    probeRows >= settings.thresholds.largeProbeRows && (maySkip || mayDrop)
  }

  /** Itself, and all that it is fed by. */
  lazy val chain: Seq[Transfer] = (feeders.flatMap(_.chain) :+ this).distinct
}

private object Transfer {
  private val LeastRowsPerKey = 10
  private val FarSmaller = 50
}

/**
 * Chooses among safe edges. It goes from the top join down, and gives each join one direction: one
 * input runs first, and its keys filter the other. So no two stages ever wait for each other. A
 * filter is kept if it should pay, or if it narrows the build side of one that should.
 */
final class Schedule(
    graph: JoinGraph,
    settings: Settings,
    hints: Hints,
    indexes: Option[IndexMatching]) {
  private val MostPerProbeSide = 4
  private val MostRowsPerKey = 10.0
  // The share that passes when no predicate tells. A whole table mostly holds every key that refers
  // to it, unless the user picked this join or stored a filter for it.
  private val UnknownShare = 0.9
  private val PickedShare = 0.3

  private val storedFilters = settings.folder.map(new StoredFilters(_, settings.secret))

  // For each position, the filters chosen so far at or below it
  private val received = mutable.Map[PlanPosition, List[Transfer]]().withDefaultValue(Nil)

  private val candidates: Seq[(PlanPosition, Either[Reason, Seq[Transfer]])] =
    graph.joins.filter(isConsidered).toList.map { join =>
      val chosen =
        graph.edgesOf(join, inputsToFilter(join)).flatMap(choose).left.map(namingHint(join, _))
      chosen.getOrElse(Nil).filter(_.kind.dropsRows).foreach(note)
      join -> chosen
    }

  /** Higher joins first. */
  val transfers: Seq[Transfer] = {
    val all = candidates.flatMap(_._2.getOrElse(Nil))
    all.filter(all.filter(_.isWanted).flatMap(_.chain).toSet)
  }

  /** For each join that was considered, why it has no filter; or None. */
  def decisions: Seq[(PlanPosition, Option[Reason])] = {
    val filtered = transfers.map(_.edge.join).toSet
    candidates.map {
      case (join, _) if filtered(join) => join -> None
      case (join, Left(reason: HintNotFollowed)) => join -> Some(reason)
      case (join, chosen) =>
        join -> whyNotTheLargerSide(join).orElse(Some(chosen.fold(identity, whyNoGain)))
    }
  }

  /** That is the side worth filtering, so what stands in its way is the reason that matters. */
  private def whyNotTheLargerSide(join: PlanPosition): Option[Reason] = {
    val allowed = Safety.prunable(join.node.asInstanceOf[Join].joinType)
    val sides = inputsToFilter(join).filter(allowed.contains)
    for {
      larger <- sides.sortBy(side => -Estimates.rows(join.node.children(side))).headOption
      if sides.size > 1 && !Safety.readsAStream(join.node.children(larger))
      reason <- graph.edgesOf(join, Seq(larger)) match {
        case Left(reason) => Some(reason)
        case Right(edges) =>
          val obstacles = edges.map(graph.whyNotReadFirst)
          obstacles.head.filter(_ => obstacles.forall(_.nonEmpty))
      }
    } yield reason
  }

  private def isConsidered(join: PlanPosition) = settings.enabled || hints.request(join).nonEmpty

  private def inputsToFilter(join: PlanPosition): Seq[Int] = {
    val asked = hints.request(join).map(request => Seq("left", "right").indexOf(request.prune))
    val hinted = Seq(0, 1).filter(input => hints.buildSideIn(join.children(1 - input)).nonEmpty)
    Seq(asked.filter(_ >= 0).toSeq, hinted, Seq(0, 1)).find(_.nonEmpty).get
  }

  private def namingHint(join: PlanPosition, reason: Reason): Reason =
    join.children.flatMap(hints.buildSideIn).headOption.fold(reason)(HintNotFollowed(_, reason))

  private def note(transfer: Transfer): Unit =
    transfer.edge.route.foreach(position => received(position) ::= transfer)

  private def choose(edges: Seq[Edge]): Either[Reason, Seq[Transfer]] = {
    val usable = edges
      .filter(graph.whyNotReadFirst(_).isEmpty)
      .filter(edge => edge.ends.isEmpty || isRangeWorthGathering(edge, edges))
      .flatMap(edge =>
        if (edge.ends.isEmpty) assess(edge) +: byIndexes(edge) else Seq(assess(edge)))
    val directions = usable
      .map(_.edge.build)
      .distinct
      .map(build => usable.filter(_.edge.build eq build))
      .sortBy(rank)
    if (directions.isEmpty) Left(graph.whyNotReadFirst(edges.head).get)
    else {
      val best = usefulIn(directions.head)
      if (best.isRight) best
      else
        directions.tail.filter(_.exists(_.isWanted)).map(usefulIn).find(_.isRight).getOrElse(best)
    }
  }

  /**
   * Beside a filter of the join's keys, the ranges of a large side would cost much and add little.
   */
  private def isRangeWorthGathering(range: Edge, all: Seq[Edge]): Boolean =
    Estimates.rows(range.build.node) <= settings.thresholds.smallBuildRows ||
      !all.exists(other =>
        other.ends.isEmpty && (other.build eq range.build) && graph.whyNotReadFirst(other).isEmpty)

  private def usefulIn(direction: Seq[Transfer]): Either[Reason, Seq[Transfer]] = {
    val useful = direction
      .filter(each =>
        each.isWanted || each.passing < UnknownShare) // It may narrow a later build side.
      .filter(each =>
        each.isForced || received(each.edge.probe).count(_.shouldPay) < MostPerProbeSide)
    if (useful.isEmpty) Left(whyNoGain(direction))
    else graph.whyNotReadWhole(direction.head.edge.build).toLeft(useful)
  }

  /** The most gain comes first; then a stored filter; then the smaller build side. */
  private def rank(direction: Seq[Transfer]) = {
    val gain = direction.map(_.gain.max(0)).sum
    (
      -gain,
      !direction.exists(_.kind.isInstanceOf[StoredFilterUse]),
      rows(direction.head.edge.build))
  }

  /** A broadcast's keys come free, so a stored filter would save nothing. */
  private def lookUp(edge: Edge, isFed: Boolean): Lookup = {
    val isRightBelowItsBroadcast =
      Exchanges.isBroadcast(edge.build) && edge.route.tail.forall(_.node.isInstanceOf[Project])
    storedFilters
      .filterNot(_ => isRightBelowItsBroadcast || edge.ends.nonEmpty)
      .fold(Lookup())(_.lookUp(edge, isFed))
  }

  private def assess(whole: Edge): Transfer = {
    // A filter that has reached the probe side by another way tells it nothing new.
    val known = received(whole.probe).map(_.edge.build).toSet
    val offered = received(whole.build).filterNot(feeder => known(feeder.edge.build))
    val stored = lookUp(whole, isFed = share(offered) < 1)
    val edge = stored.found.fold(whole)(_.edge)
    val feeders = if (stored.found.nonEmpty) Nil else offered
    val request = hints.request(edge.join)
    val own = request.fold(settings)(asked => settings.withOptions(asked.options))
    val skips = new SkipColumns(edge)
    val passing = passingShare(
      edge,
      Estimates.kept(edge.build.node, against = edge.route.last.node) * share(feeders),
      isPicked = request.nonEmpty || stored.wasBuiltForIt || isASlice(edge))
    // What reached the build side from a higher join would else drop the probe's rows only there.
    val last = (edge.join +: feeders.flatMap(_.chain).map(_.edge.join)).minBy(_.ancestors.size)
    val skipping =
      Estimates.rows(edge.probe.node) * (1 - passing) * Costs.savedBySkipping(edge, skips)
    val perRow = (1 - passing) * Costs.savedByDropping(edge, last) - Costs.perKey(edge.probeKeys)
    // A scan skips some of a key's rows and not others, which only some probe sides can bear.
    val onlySkips = Exchanges.isBroadcast(edge.build) && edge.toleratesPartialKeys && perRow <= 0
    val dropping = if (onlySkips) 0 else rows(edge.probe) * perRow
    val making = Costs.making(edge, rows(edge.build), stored.found.nonEmpty, settings.thresholds)
    val isForced = own.force || hints.buildSideIn(edge.build).nonEmpty
    val kind = edge.ends
      .map(new RangesInQuery(_))
      .orElse(stored.found.map(new StoredFilterUse(_)))
      .getOrElse(new InQueryFilter(stored.passedOver))
    new Transfer(
      edge,
      skips,
      own,
      kind,
      feeders,
      passing,
      skipping + dropping - making,
      onlySkips,
      isForced
    )
  }

  /** Whoever made an index expects few files to match, and a look-up gives up early if not. */
  private def byIndexes(whole: Edge): Seq[Transfer] = for {
    matching <- indexes.toSeq
    found <- matching.find(whole.probe.node, whole.probeKeys)
    edge = whole.copy(
      buildKeys = found.positions.map(whole.buildKeys),
      probeKeys = found.positions.map(whole.probeKeys))
    own = hints.request(edge.join).fold(settings)(asked => settings.withOptions(asked.options))
    isForced = own.force || hints.buildSideIn(edge.build).nonEmpty
    mostKeys = Estimates.rows(edge.probe.node).max(settings.thresholds.smallBuildRows)
    if isForced || rows(edge.build) <= mostKeys || {
      matching.refuse(MoreKeysThanIndexed(found.index.name))
      false
    }
  } yield {
    val gain = Costs.mostSaved(Seq(edge.probe)).max(1)
    new Transfer(
      edge,
      new SkipColumns(edge),
      own,
      new IndexUse(found, matching),
      feeders = Nil,
      passing = 1,
      gain,
      onlySkips = edge.toleratesPartialKeys,
      isForced)
  }

  /** A micro-batch, or the changes that a command makes, mostly match a small part of a table. */
  private def isASlice(edge: Edge) = edge.build.node.isStreaming ||
    Safety.changesRows(graph.root.node) || Delta.isMergeTarget(edge.probe.node)

  private def passingShare(edge: Edge, buildKept: Double, isPicked: Boolean): Double = {
    val rowsPerKey = Estimates.rows(edge.build.node) / Estimates.rows(edge.probe.node).max(1)
    // A key survives if any one of its rows does.
    val byPredicates = 1 - math.pow(1 - buildKept, rowsPerKey.max(1).min(MostRowsPerKey))
    if (rowsPerKey > 1) byPredicates
    else byPredicates.min(if (isPicked) PickedShare else UnknownShare)
  }

  /** Filters from one build side count once, however many tables they reach. */
  private def share(filters: Seq[Transfer]): Double =
    filters.groupBy(_.edge.build).values.map(_.map(_.passing).min).filter(_ < UnknownShare).product

  private def rows(position: PlanPosition): Double =
    Estimates.rows(position.node) * Estimates.kept(position.node) * share(received(position))

  private def whyNoGain(unused: Seq[Transfer]): Reason = {
    val largest = unused.maxBy(each => Estimates.rows(each.edge.probe.node))
    val (edge, skips) = (largest.edge, largest.skips)
    val (buildRows, probeRows) = (Estimates.rows(edge.build.node), Estimates.rows(edge.probe.node))
    val name = Names.tables(edge.probe.node)
    val mostSaved =
      probeRows * (Costs.savedBySkipping(edge, skips) + Costs.savedByDropping(edge, edge.join))
    def making = Costs.making(edge, buildRows, isStored = false, settings.thresholds)
    val isOnlyLookedUp =
      Exchanges.isBroadcast(edge.build) && !edge.isCostly && skips.allowed.isEmpty
    if ((mostSaved > 0 || probeRows == 0) && !isOnlyLookedUp) {
      if (buildRows > probeRows) BuildSideLarger(name, probeRows)
      else if (mostSaved < making) TooFewRows(name, probeRows)
      else MostRowsMatch(name, probeRows)
    } else if (!Exchanges.isBroadcast(edge.build)) AlreadyPartitioned(name)
    else if (Scans.isScan(edge.probe.node))
      BroadcastCannotSkip(name, skips.refusals.headOption)
    else NoScanBelowBroadcast(name)
  }
}
