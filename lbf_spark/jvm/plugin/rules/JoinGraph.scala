package lbfspark.plugin.rules

import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.catalyst.trees.TreeNodeTag

import lbfspark.plugin.expressions.Requested

/** A node at one position in a plan. */
final class Place(val node: LogicalPlan, val parent: Option[Place]) {
  val children: Seq[Place] = node.children.map(new Place(_, Some(this)))

  def ancestors: List[Place] = parent.toList.flatMap(above => above :: above.ancestors)
  def upTo(above: Place): List[Place] = this :: ancestors.takeWhile(_ ne above)
  def isWithin(other: Place): Boolean = (this eq other) || parent.exists(_.isWithin(other))
  def bottomUp: Seq[Place] = children.flatMap(_.bottomUp) :+ this
}

/** A safe filter: `join` drops the target's rows whose keys the source lacks. */
case class Edge(join: Place, source: Place, sourceKeys: Seq[Expression], target: Place, targetKeys: Seq[Expression]) {
  def request: Option[Requested] = join.node.getTagValue(JoinGraph.request)

  /** The steps that the target's rows take, up to the join. */
  def route: List[Place] = target.upTo(join)

  /** The join input as which the source's keys are first shuffled. It holds all that `join` will see. */
  def shuffledSource: Option[Place] = source.upTo(join).find(Costs.isShuffled).filter { input =>
    input.parent.get.node.isInstanceOf[Join] && sourceKeys.forall(_.references.subsetOf(input.node.outputSet)) &&
      JoinGraph.isScan(source.node) && Safety.whyUnrepeatable(input.node).isEmpty
  }
}

/** Every filter that a plan's joins allow, lowest join first. */
final class JoinGraph(plan: LogicalPlan, query: Query) {
  import JoinGraph._

  val root = new Place(plan, None)

  /** For each join, its edges or else why it has none. */
  val joins: Seq[(Place, Either[Refusal, Seq[Edge]])] = root.bottomUp.collect {
    case place if place.node.isInstanceOf[Join] && isWanted(place.node) =>
      place -> edgesOf(place, place.node.asInstanceOf[Join])
  }

  private def isWanted(join: LogicalPlan) = query.settings.enabled || join.getTagValue(request).nonEmpty

  private def edgesOf(place: Place, join: Join): Either[Refusal, Seq[Edge]] = {
    val prune = join.getTagValue(request).map(r => Seq("left", "right").indexOf(r.prune)).filter(_ >= 0)
    val sides = Safety.prunable(join.joinType).filter(side => prune.forall(_ == side))
    val equalities = Safety.equalities(join)
    val pairs = equalities.filter(pair => pair.forall(Safety.isKey) && pair(0).dataType == pair(1).dataType)
    if (sides.isEmpty) return Left(unsafe(s"A ${join.joinType.sql} join keeps the unmatched rows."))
    if (equalities.isEmpty) return Left(unsafe("The condition has no equality between the two sides to filter on."))
    if (pairs.isEmpty) {
      val key = equalities.head.find(!Safety.isKey(_)).getOrElse(equalities.head.head)
      return Left(unsafe(s"Keys such as ${Names.keys(Seq(key))} (${key.dataType.simpleString}) are not supported."))
    }
    val tried = sides.map(side => toward(place, side, pairs))
    val edges = tried.flatMap(_.getOrElse(Nil))
    if (edges.nonEmpty) Right(edges) else tried.maxBy(_.swap.exists(_.isUnsafe))
  }

  private def toward(join: Place, side: Int, pairs: Seq[Seq[Expression]]): Either[Refusal, Seq[Edge]] = {
    def reached(at: Int, follow: (Place, Expression) => Seq[(Place, Expression)]) =
      for (pair <- pairs.indices; (to, key) <- follow(join.children(at), pairs(pair)(at))) yield (to, pair, key)
    def byPlace(found: Seq[(Place, Int, Expression)]) =
      found.map(_._1).distinct.map(to => to -> found.collect { case (`to`, pair, key) => pair -> key }.toMap)

    val (sources, unrepeatable) =
      byPlace(reached(1 - side, sourcesOf(join))).partition(s => whyUnrepeatable(s._1).isEmpty)
    val targets =
      byPlace(reached(side, targetsOf(join))).filterNot { case (to, keys) => hasSparksFilter(to, keys.values.toSeq) }
    val edges = for {
      (source, sourceKeys) <- sources
      (target, targetKeys) <- targets
      shared = pairs.indices.filter(pair => sourceKeys.contains(pair) && targetKeys.contains(pair)) if shared.nonEmpty
    } yield Edge(join, source, shared.map(sourceKeys), target, shared.map(targetKeys))
    if (edges.nonEmpty) Right(edges)
    else if (sources.isEmpty) {
      val cause = unrepeatable.flatMap(s => whyUnrepeatable(s._1)).headOption.getOrElse("a computed key")
      val other = Seq("right", "left")(side)
      Left(unsafe(s"The $other side depends on $cause, and could give other rows when read twice."))
    } else {
      Left(Refusal("Spark already filters this key or reuses this side, or the key is computed.", isUnsafe = false))
    }
  }

  private def whyUnrepeatable(source: Place) = Safety.whyUnrepeatable(withoutRuntimeFilters(source.node))

  private def next(join: Place, place: Place, key: Expression): Seq[(Place, Expression)] =
    if (isScan(place.node) || query.isReusedBeyond(place.node, join.node)) Nil
    else Safety.below(place.node, key).map { case (at, there) => place.children(at) -> there }

  /** The lowest nodes that hold all of the key's values, and any HAVING on the way. */
  private def sourcesOf(join: Place)(place: Place, key: Expression): Seq[(Place, Expression)] = {
    val lower = if (place.node.isInstanceOf[Union]) Nil else next(join, place, key)
      .flatMap { case (to, there) => sourcesOf(join)(to, there) }
    val isHaving = place.node.isInstanceOf[Filter] && place.node.children.head.isInstanceOf[Aggregate]
    if (lower.isEmpty || isHaving) (place -> key) +: lower else lower
  }

  private def targetsOf(join: Place)(place: Place, key: Expression): Seq[(Place, Expression)] =
    if (isShared(join, place)) Nil
    else {
      val lower = next(join, place, key)
      if (lower.nonEmpty) lower.flatMap { case (to, there) => targetsOf(join)(to, there) }
      else if (isDeferred(place, key)) Nil
      else Seq(place -> key)
    }

  private def isShared(filtering: Place, place: Place) = (place :: place.ancestors)
    .exists(above => query.feedsPruning(above.node)) ||
    place.parent.exists(above => above.node match {
      case join: Join => query.isInputReusedBeyond(join, above.children.indexOf(place), filtering.node)
      case _ => false
    })

  /** Generated code computes a column only once it is needed, so maybe never for a row that a join drops. */
  private def isDeferred(place: Place, key: Expression) = place.node match {
    case _: Project | _: Aggregate => place.node.expressions.exists {
      case alias: Alias => key.references.contains(alias.toAttribute) &&
        !alias.child.isInstanceOf[Attribute] && !alias.child.isInstanceOf[aggregate.AggregateExpression]
      case _ => false
    }
    case _ => false
  }

  private def hasSparksFilter(place: Place,
      keys: Seq[Expression]) = place.node.exists(_.expressions.exists(_.exists { e =>
    isRuntimeFilter(e) && keys.exists(_.references.intersect(e.references).nonEmpty)
  }))
}

case class Refusal(reason: String, isUnsafe: Boolean)

object JoinGraph extends PredicateHelper {
  val request: TreeNodeTag[Requested] = TreeNodeTag[Requested]("lbf_request")

  private def unsafe(reason: String) = Refusal(reason, isUnsafe = true)

  /** Spark plans these steps together with the scan, so nothing may come between them. */
  def isScan(node: LogicalPlan): Boolean = node match {
    case project: Project => project.projectList.forall(_.isInstanceOf[Attribute]) && isScan(project.child)
    case filter: Filter => isScan(filter.child)
    case _ => node.children.isEmpty
  }

  def isRuntimeFilter(e: Expression): Boolean =
    e.isInstanceOf[DynamicPruning] || e.isInstanceOf[BloomFilterMightContain]

  /** Without them a scan gives more rows, which a source may. */
  def withoutRuntimeFilters(node: LogicalPlan): LogicalPlan = if (!isScan(node)) node else node.transformUp {
    case filter: Filter if filter.condition.exists(isRuntimeFilter) =>
      splitConjunctivePredicates(filter.condition).filterNot(isRuntimeFilter)
        .reduceOption(And).fold(filter.child)(Filter(_, filter.child))
  }
}
