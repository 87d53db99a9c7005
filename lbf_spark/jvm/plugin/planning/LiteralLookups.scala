package lbfspark.plugin.planning

import scala.collection.mutable

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.plans.logical.{Filter, LogicalPlan, Project, Sample}
import org.apache.spark.sql.catalyst.trees.TreePattern.FILTER
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.execution.{Effort, Probe}
import lbfspark.plugin.filters.Keys
import lbfspark.plugin.formats.TableFormat
import lbfspark.plugin.gathering._
import lbfspark.plugin.graph.{Names, Safety, Scans}
import lbfspark.plugin.indexes.{IndexLookUp, TableIndex}
import lbfspark.plugin.reasons.TooManyCombinations
import lbfspark.plugin.report.{Label, Signature}

/**
 * Gives an index the keys of `=` and `IN`. The scan's own predicate would drop every row that goes
 * unread, so only the partitions differ. The values act as a build side that has already ended.
 */
private final class LiteralLookups(indexes: IndexMatching, settings: Settings) {
  private val CombinationsAlwaysWorthIt = 4096
  // Looking one key up takes about as long as scanning a tenth of this many rows, or bytes.
  private val (rowsPerCombination, bytesPerCombination) = (100, 1000)

  // Equal scans must get equal steps, so that Spark still runs them once.
  private val coordinators =
    mutable.Map[(TableIndex, Seq[Set[Literal]], BigInt), Option[FilterCoordinator]]()

  // The plan holds each combination, so all of a query's scans share one limit.
  private var combinationsLeft = BigInt(settings.keysOnDriver)

  def addTo(plan: LogicalPlan): LogicalPlan = addTo(plan, plan.outputSet)

  /** Spark reads only the columns of the projection above a scan, so `needed` is kept there. */
  private def addTo(node: LogicalPlan, needed: AttributeSet): LogicalPlan =
    if (!node.containsPattern(FILTER) || seesPartitions(node)) node
    else if (Scans.isPlainScan(node)) {
      val probes = lookupsOf(node)
      val narrow =
        if (node.outputSet.subsetOf(needed)) node
        else Project(node.output.filter(needed.contains), node)
      if (probes.isEmpty) inSubqueries(node)
      else probes.foldLeft(inSubqueries(narrow))((child, probe) => probe(child))
    } else
      inOwnSubqueries(node.mapChildren(child =>
        node match {
          case _: Project => addTo(child, node.references)
          case _: Filter => addTo(child, needed ++ node.references)
          case _ => addTo(child)
        }))

  /** Such as a seeded sample. Delta's commands count their rows and note each one's file. */
  private def seesPartitions(node: LogicalPlan): Boolean = {
    def isHarmless(e: Expression): Boolean = e.deterministic || (e match {
      case _: InputFileName => true
      case _ if e.getClass.getName.startsWith("org.apache.spark.sql.delta.") =>
        e.children.forall(isHarmless)
      case _: Nondeterministic | _: UserDefinedExpression => false
      case _ => e.children.forall(isHarmless) && e.children.exists(!_.deterministic)
    })
    node.isInstanceOf[Sample] || !node.expressions.forall(isHarmless)
  }

  private def inSubqueries(scan: LogicalPlan): LogicalPlan =
    inOwnSubqueries(scan.mapChildren(inSubqueries))

  private def inOwnSubqueries(node: LogicalPlan): LogicalPlan =
    if (Safety.changesRows(node)) node
    else
      node.transformExpressionsUp { case inner: SubqueryExpression =>
        val changed = addTo(inner.plan)
        if (changed eq inner.plan) inner else inner.withNewPlan(changed)
      }

  private def lookupsOf(scan: LogicalPlan): Seq[LogicalPlan => Probe] = {
    val allowed = Scans.predicates(scan).flatMap(valuesOf)
    for {
      found <- if (allowed.isEmpty) Nil else indexes.find(scan, allowed.map(_._1))
      (keys, values) = found.positions.map(allowed).unzip
      coordinator <- coordinatorFor(found.index, scan, keys.map(_.dataType).toArray, values)
      name = found.scan(false).columns.mkString(", ")
      label = Label(
        "listed keys",
        name,
        Names.tables(scan),
        name,
        None,
        Nil,
        () => Signature.of(scan))
        .copy(index = Some(found.index.name))
    } yield Probe(
      Nil,
      coordinator,
      Effort.NoRow,
      Nil,
      false,
      false,
      label,
      _,
      Some(found.scan(false)))
  }

  /** A key, and all the values for which this condition can hold. NULL is never one. */
  private def valuesOf(condition: Expression): Option[(Expression, Seq[Any])] =
    (condition match {
      case EqualTo(key, Literal(value, _)) => Some(key -> Seq(value))
      case EqualTo(Literal(value, _), key) => Some(key -> Seq(value))
      case EqualNullSafe(key, Literal(value, _)) if value != null => Some(key -> Seq(value))
      case In(key, list) if list.forall(_.isInstanceOf[Literal]) => Some(key -> list.map(_.eval()))
      case InSet(key, set) => Some(key -> set.toSeq)
      case Or(left, right) =>
        for (one <- valuesOf(left); other <- valuesOf(right) if one._1.semanticEquals(other._1))
          yield one._1 -> (one._2 ++ other._2)
      case _ => None
    }).collect {
      case (key, values) if Keys.supports(key.dataType) => key -> values.filter(_ != null)
    }

  private def coordinatorFor(
      index: TableIndex,
      scan: LogicalPlan,
      kinds: Array[DataType],
      values: Seq[Seq[Any]]): Option[FilterCoordinator] = {
    val bytes = TableFormat.bytesOf(scan)
    val literals =
      values.zip(kinds).map { case (column, kind) => column.map(Literal(_, kind)).toSet }
    def made = {
      val combinations = values.map(column => BigInt(column.size)).product
      val worthwhile = (bytes / bytesPerCombination).min(index.manifest.keys / rowsPerCombination)
      // Spark has already spent more on each listed value than a look-up would.
      val most = worthwhile.min(combinationsLeft).max(CombinationsAlwaysWorthIt)
      if (combinations <= most.max(values.map(_.size).sum)) {
        combinationsLeft -= combinations
        Some(ended(indexes.lookUpIn(index, Seq(scan)), located(index, kinds, values)))
      } else {
        indexes.refuse(TooManyCombinations(index.name))
        None
      }
    }
    coordinators.getOrElseUpdate((index, literals, bytes), made)
  }

  private def located(index: TableIndex, kinds: Array[DataType], values: Seq[Seq[Any]]) = {
    val locator = index.locators(SparkSession.active.sparkContext).open(kinds)
    val combinations = values.foldLeft(Iterator(Vector[Any]())) { (starts, column) =>
      starts.flatMap(start => column.iterator.map(start :+ _))
    }
    val batches = combinations.grouped(Keys.Batch).map { batch =>
      for (key <- batch) {
        locator.read(InternalRow.fromSeq(key), kinds.indices.toArray, kinds)
        locator.queue()
      }
      locator.locateQueued()
    }
    Array.concat(batches.toSeq: _*)
  }

  private def ended(lookUp: IndexLookUp, locations: Array[Long]): FilterCoordinator = {
    val origin = FilterOrigin.Indexed(lookUp, testsRows = false)
    val limits = KeyLimits(Long.MaxValue, Long.MaxValue, _ => true)
    val coordinator = new FilterCoordinator(origin, limits, None, None, Keys.Batch)
    val only = Attempt("listed", "listed", 0, 1)
    Seq(Message.Keys(only, locations), Message.ReachedEnd(only, 0)).foreach(coordinator.receive)
    coordinator
  }
}
