package lbfspark.plugin.rules

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.optimizer.JoinSelectionHelper
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.execution.datasources.{HadoopFsRelation, LogicalRelation}
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types.{BinaryType, StringType}

import lbfspark.plugin.expressions.Keys

/** Guesses at rows and at core-nanoseconds. A wrong one costs time, and never a row. */
object Costs extends PredicateHelper with JoinSelectionHelper {
  private val UnknownRows = 1e7
  private val ListedRows = 1e4
  private val ColumnarCompression = 0.3
  private val JobNanos = 1e8 // Every core waits this long for one more job.

  /** Before any predicate. */
  def rows(plan: LogicalPlan): Double = plan match {
    case _: Union => plan.children.map(rows).sum
    case _: Aggregate => rows(plan.children.head) / 4
    case _ if plan.children.nonEmpty => (plan.children.map(rows).max +: plan.maxRows.toSeq.map(_.toDouble)).min
    case _ if PythonRows.isList(plan) => ListedRows
    case _ => plan.stats.rowCount.map(_.toDouble).getOrElse {
      val bytes = plan.stats.sizeInBytes.toDouble
      if (bytes >= SQLConf.get.defaultSizeInBytes) UnknownRows
      else files(plan).fold(bytes / width(plan)) { files =>
        bytes / files.dataSchema.defaultSize.max(4) / (if (Safety.isColumnar(files)) ColumnarCompression else 1)
      }
    }
  }

  /** The share of rows that the plan's own predicates keep. */
  def kept(plan: LogicalPlan): Double = plan match {
    case filter: Filter => share(filter.condition) * kept(filter.child)
    case _: Union => plan.children.map(kept).max
    case _ => plan.children.map(kept).product
  }

  private def share(condition: Expression): Double = condition match {
    case And(left, right) => share(left) * share(right)
    case Or(left, right) => (share(left) + share(right)).min(1)
    case _: IsNotNull => 1
    case Not(inner) => (1 - share(inner)).max(0.5)
    case _: EqualTo | _: EqualNullSafe | _: StringPredicate | _: Like | _: IsNull => 0.1
    case _: In | _: InSet => 0.25
    case compared: BinaryComparison if compared.children.forall(_.references.nonEmpty) => 0.6
    case _ => 0.4
  }

  def shuffle(plan: LogicalPlan): Double = 500 + 10 * width(plan)

  def probe(keys: Seq[Expression]): Double = keys.map(key => if (isBytes(key)) 40 else 10).sum

  def job: Double = JobNanos * SparkSession.active.sparkContext.defaultParallelism

  /** Reading a source again for its keys, of which `share` pass. */
  def rescan(source: LogicalPlan, keys: Seq[Expression], share: Double): Double = {
    val read = (AttributeSet(keys) ++ source.collect { case f: Filter => f.references }.flatten).toSeq
    val perRow = if (JoinGraph.isScan(source)) read.map(column => if (isBytes(column)) 40 else 15).sum else 300
    val isText = source.collectLeaves().flatMap(files).exists(!Safety.isColumnar(_))
    rows(source) * (perRow + (if (isText) 500 else 0) + 30 * share)
  }

  /** Fetching a row from a database costs what a shuffle does, and key ranges can spare it. */
  def isFetched(target: LogicalPlan, keys: Seq[Expression]): Boolean =
    Keys.areOneInteger(keys.map(_.dataType)) && JoinGraph.isScan(target) && target.collectLeaves().exists {
      case table: LogicalRelation => table.relation.getClass.getSimpleName == "JDBCRelation"
      case _ => false
    }

  /** Whether a place's rows are shuffled on their way into its parent. */
  def isShuffled(place: Place): Boolean = place.parent.map(_.node).exists {
    case join: Join => Safety.equalities(join).nonEmpty && !isBroadcast(join) && !isBucketed(place.node, join)
    case _: Aggregate | _: Window | _: Sort | _: RepartitionByExpression => true
    case _ => false
  }

  def isBroadcast(join: Join): Boolean = {
    val hints = Seq(join.hint.leftHint, join.hint.rightHint).flatten.flatMap(_.strategy)
    canPlanAsBroadcastHashJoin(join, SQLConf.get) && (hints.isEmpty || hints.contains(BROADCAST))
  }

  private def isBucketed(side: LogicalPlan, join: Join) = JoinGraph.isScan(side) && {
    val keys = Safety.equalities(join)
      .flatten.collect { case column: Attribute if side.outputSet.contains(column) => column.name }
    side.collectLeaves().flatMap(files).flatMap(_.bucketSpec).exists(_.bucketColumnNames.toSet == keys.toSet)
  }

  def files(leaf: LogicalPlan): Option[HadoopFsRelation] =
    Some(leaf).collect { case table: LogicalRelation => table.relation }
      .collect { case files: HadoopFsRelation => files }

  private def width(plan: LogicalPlan) = 8.0 + plan.output.map(_.dataType.defaultSize).sum

  private def isBytes(key: Expression) = key.dataType.isInstanceOf[StringType] || key.dataType == BinaryType
}
