package lbfspark.plugin.rules

import scala.collection.mutable

/**
 * A chosen edge. `inner` are the earlier ones that its source reads through. With `shuffled`, its
 * keys come cheaper from that join input's shuffle.
 */
final class Transfer(
    val edge: Edge, val inner: Seq[Transfer], val shuffled: Option[Place], val cost: Double,
    val pays: Boolean, val isForced: Boolean) {
  val needs: Seq[Transfer] = (inner.flatMap(_.needs) :+ this).distinct
  val depth: Int = (0 +: inner.map(_.depth)).max + 1
}

/**
 * Chooses among safe edges: from the smallest selective relation outward, then back. Each choice
 * is safe in the plan that the earlier ones made, so any order and any subset would be right.
 */
final class Schedule(edges: Seq[Edge], query: Query) {
  private val MostHops = 5
  private val MostPerTarget = 3
  private val Margin = 1.5
  private val UnfilteredShare = 0.9 // A whole table mostly holds every key that refers to it,
  private val RequestedShare = 0.3 // unless the user picked this join, or stored a filter for it.

  private val chosen = mutable.ArrayBuffer[Transfer]()
  // For each place, the share that each table's predicates leave of it. One that arrives twice counts once.
  private val shares = mutable.Map[Place, Map[Place, Double]]()
  private val rowCounts = mutable.Map[Place, Double]()

  private def sharesOf(place: Place) =
    shares.getOrElseUpdate(place, Map(place -> Costs.kept(place.node)).filter(_._2 < 1))
  private def kept(place: Place) = sharesOf(place).values.product
  private def rows(place: Place) = rowCounts.getOrElseUpdate(place, Costs.rows(place.node))

  /** In the order chosen. Some don't pay, and are there in case a later one reads through them. */
  val transfers: Seq[Transfer] = {
    var waiting = edges.flatMap(edge => Seq(edge.source, edge.target)).distinct
    var done = List[Place]()
    while (waiting.nonEmpty) {
      val source = waiting.minBy(place => (kept(place) == 1, rows(place) * kept(place)))
      waiting = waiting.filter(_ ne source)
      done ::= source
      edges.filter(edge => (edge.source eq source) && waiting.contains(edge.target)).foreach(consider)
    }
    for (source :: earlier <- done.tails) {
      edges.filter(edge => (edge.source eq source) && earlier.contains(edge.target)).foreach(consider)
    }
    chosen.toList
  }

  private def consider(edge: Edge): Unit = {
    import edge.{source, target}
    val stored = query.stored(edge)
    val inner = chosen.filter(stored.found.isEmpty && _.edge.target.isWithin(source)).toList
    val beside = chosen.filter(_.edge.target eq target)
    // An aggregate that is a source shares its shuffle with the query only while both stay equal.
    val splitsSource = chosen.exists(t => t.pays && (t.edge.source ne target) && target.isWithin(t.edge.source))
    if (splitsSource || beside.count(_.pays) >= MostPerTarget || beside.exists(_.edge.source eq source)) return
    if (inner.exists(_.depth >= MostHops)) return

    val offered = sharesOf(source).filter(origin => stored.found.isEmpty || (origin._1 eq source))
    val news = offered -- sharesOf(target).keys
    val isForced = edge.request.fold(query.settings.force)(_.force)
    val isPicked = edge.request.nonEmpty || stored.note.nonEmpty
    val guess =
      if (stored.found.nonEmpty || isPicked && rows(source) <= rows(target)) RequestedShare else UnfilteredShare
    // A key survives if any one of its rows does.
    val passing =
      if (news.nonEmpty) 1 - math.pow(1 - news.values.product, (rows(source) / rows(target).max(1)).max(1).min(10))
      else if (offered.isEmpty) guess
      else 1
    val rescan = Costs.rescan(source.node, edge.sourceKeys, kept(source))
    val reread = rows(source) * kept(source) * Costs.shuffle(source.node) / 5
    val shuffled = edge.shuffledSource.filter(_ => reread < rescan)
    val cost = if (stored.found.nonEmpty) 0 else Costs.job + (if (shuffled.isEmpty) rescan else reread)
    val paidFor = chosen.filter(_.pays).flatMap(_.needs).toSet
    val total = cost + inner.flatMap(_.needs).distinct.filterNot(paidFor).map(_.cost).sum
    // What reached the source from a later join would otherwise drop the target's rows only there.
    val lastJoin =
      target.ancestors.reverse.find(step => step == edge.join || inner.flatMap(_.needs).exists(_.edge.join == step))
    val isCostly = target.upTo(lastJoin.get).exists(Costs.isShuffled) || Costs.isFetched(target.node, edge.targetKeys)
    val perRow = if (isCostly) (1 - passing) * Costs.shuffle(target.node) else 0
    val pays = isForced || rows(target) * kept(target) * (perRow - Costs.probe(edge.targetKeys)) > Margin * total
    if (pays || news.nonEmpty && rows(source) <= rows(target)) {
      chosen += new Transfer(edge, inner, shuffled, cost, pays, isForced)
      if (news.nonEmpty) {
        val scale = math.pow(passing / news.values.product, 1.0 / news.size)
        shares(target) = sharesOf(target) ++ news.map { case (origin, share) => origin -> share * scale }
      }
    }
  }
}
