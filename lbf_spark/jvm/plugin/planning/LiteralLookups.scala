package lbfspark.plugin.planning

import scala.collection.mutable

import org.apache.spark.SparkContext
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.plans.logical.{Filter, LogicalPlan, Project, Sample}
import org.apache.spark.sql.catalyst.trees.TreePattern.FILTER
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.execution.{Effort, Probe}
import lbfspark.plugin.filters.{JoinFilter, Keys, PassAll}
import lbfspark.plugin.formats.TableFormat
import lbfspark.plugin.gathering.FilterSupplier
import lbfspark.plugin.graph.{Names, Safety, Scans}
import lbfspark.plugin.indexes.{IndexLookUp, TableIndex}
import lbfspark.plugin.reasons.TooManyCombinations
import lbfspark.plugin.report.{Label, Signature}

/**
 * Gives an index the keys of `=` and `IN`. The scan's own predicate would drop every row that goes
 * unread, so only the partitions differ.
 */
private final class LiteralLookups(indexes: IndexMatching, settings: Settings, hasJoins: Boolean) {
  private val CombinationsAlwaysWorthIt = 4096
  // Looking one key up takes about as long as scanning a tenth of this many rows, or bytes.
  private val (rowsPerCombination, bytesPerCombination) = (100, 1000)

  // Equal scans must get equal steps, so that Spark still runs them once.
  private val suppliers =
    mutable.Map[(TableIndex, Seq[Set[Literal]], BigInt), Option[ListedKeys]]()

  // The driver holds each combination, so all of a query's scans share one limit.
  private var combinationsLeft = BigInt(settings.keysOnDriver)

  def addTo(plan: LogicalPlan): LogicalPlan = addTo(plan, plan.outputSet)

  /** Spark reads only the columns of the projection above a scan, so `needed` is kept there. */
  private def addTo(node: LogicalPlan, needed: AttributeSet): LogicalPlan =
    if (!node.containsPattern(FILTER) || seesPartitions(node)) node
    else if (Scans.isPlainScan(node)) {
      val probes = lookupsOf(node)
      if (probes.isEmpty && !hasJoins) indexes.noteUnused(node)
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
      listed <- listedKeys(found.index, scan, keys.map(_.dataType).toArray, values)
    } yield {
      val name = found.columns.mkString(", ")
      val label =
        Label("listed keys", name, Names.tables(scan), name, Nil, () => Signature.of(scan))
      Probe(
        keys = Nil,
        listed,
        Effort.NoRow,
        skips = Nil,
        isShuffled = false,
        waits = false,
        label.copy(index = Some(found.index.name)),
        _,
        Some(found.scan(keepsNulls = false)))
    }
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

  private def listedKeys(
      index: TableIndex,
      scan: LogicalPlan,
      kinds: Array[DataType],
      values: Seq[Seq[Any]]): Option[ListedKeys] = {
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
        Some(new ListedKeys(indexes.lookUpIn(index, Seq(scan)), kinds, values))
      } else {
        indexes.refuse(TooManyCombinations(index.name))
        None
      }
    }
    suppliers.getOrElseUpdate((index, literals, bytes), made)
  }

}

/** Asks an index for every combination of these columns' values, when a scan first needs them. */
private final class ListedKeys(
    @transient private val lookUp: IndexLookUp,
    @transient private val kinds: Array[DataType],
    @transient private val values: Seq[Seq[Any]])
    extends FilterSupplier {
  @transient private var chosen: Option[JoinFilter] = None

  override def filter(context: SparkContext): JoinFilter = synchronized {
    if (chosen.isEmpty)
      chosen =
        PassAll.ifFails(Some(lookUp.onDriver(context, locations(context), testsRows = false)))
    chosen.get
  }

  private def locations(context: SparkContext): Seq[Array[Long]] = {
    val locator = lookUp.index.locators(context).open(kinds)
    val combinations = values.foldLeft(Iterator(Vector[Any]())) { (starts, column) =>
      starts.flatMap(start => column.iterator.map(start :+ _))
    }
    combinations
      .grouped(Keys.Batch)
      .map { batch =>
        for (key <- batch) {
          locator.read(InternalRow.fromSeq(key), kinds.indices.toArray, kinds)
          locator.queue()
        }
        locator.locateQueued()
      }
      .toVector
  }
}
