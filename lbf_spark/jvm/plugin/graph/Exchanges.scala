package lbfspark.plugin.graph

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression, NamedExpression}
import org.apache.spark.sql.catalyst.optimizer.BuildLeft
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.execution.SparkPlan
import org.apache.spark.sql.execution.datasources.v2.DataSourceV2ScanRelation
import org.apache.spark.sql.execution.joins._

/** A join needs this input broadcast, or else partitioned by `keys`. A nested loop has none. */
case class Exchange(keys: Seq[Expression], isBroadcast: Boolean)

/** Where Spark will move rows. A wrong answer costs time, and never a row. */
object Exchanges {

  /** For the left input and the right, as Spark's own planner decides. */
  def of(join: Join): Seq[Option[Exchange]] = {
    val strategies = SparkSession.active.sessionState.planner.strategies
    in(strategies.iterator.flatMap(_(join)).next())
  }

  def in(join: SparkPlan): Seq[Option[Exchange]] = join match {
    case hashed: BroadcastHashJoinExec if hashed.buildSide == BuildLeft =>
      Seq(Some(Exchange(hashed.leftKeys, isBroadcast = true)), None)
    case hashed: BroadcastHashJoinExec =>
      Seq(None, Some(Exchange(hashed.rightKeys, isBroadcast = true)))
    case loop: BroadcastNestedLoopJoinExec =>
      val whole = Some(Exchange(Nil, isBroadcast = true))
      if (loop.buildSide == BuildLeft) Seq(whole, None) else Seq(None, whole)
    case shuffled: ShuffledJoin =>
      Seq(shuffled.leftKeys, shuffled.rightKeys).map(keys =>
        Some(Exchange(keys, isBroadcast = false)))
    case _ => Seq(None, None)
  }

  def isBroadcast(position: PlanPosition): Boolean = position.exchange.exists(_.isBroadcast)

  /** Whether a position's rows are each looked up in a broadcast. */
  def isLookedUp(position: PlanPosition): Boolean =
    !isBroadcast(position) && position.parent.exists(_.children.exists(isBroadcast))

  /** Whether a join compares each row of one input with every row of the other. */
  def isNestedLoop(join: PlanPosition): Boolean = join.exchanges.flatten.exists(_.keys.isEmpty)

  /** Whether a position's rows are shuffled on their way into its parent. */
  def isShuffled(position: PlanPosition): Boolean = position.parent.map(_.node).exists {
    case _: Join =>
      position.exchange.exists(needed =>
        !needed.isBroadcast && !isPartitionedBy(position, needed.keys))
    case aggregate: Aggregate => !isPartitionedBy(position, aggregate.groupingExpressions)
    case window: Window => !isPartitionedBy(position, window.partitionSpec)
    case first: WindowGroupLimit => !isPartitionedBy(position, first.partitionSpec)
    case _: Sort | _: RepartitionOperation => true
    case _ => false
  }

  /** A join's input whose table is laid out so that the join needs no shuffle of it. */
  def isStoredPartitioned(position: PlanPosition): Boolean =
    Scans.isScan(position.node) && !isBroadcast(position) && !isShuffled(position)

  private def isPartitionedBy(position: PlanPosition, keys: Seq[Expression]): Boolean = {
    def areKeys(others: Seq[Expression]) =
      keys.nonEmpty && others.size == keys.size && others.forall(other =>
        keys.exists(_.semanticEquals(other)))
    def isBelow(child: PlanPosition, expressions: Seq[NamedExpression]) =
      isPartitionedBy(child, keys.map(Safety.beforeAliases(_, expressions)))
    position.node match {
      case _ if Scans.bucketColumns(position.node).nonEmpty =>
        Scans.bucketColumns(position.node).toSet == keys.map {
          case column: Attribute => column.name; case _ => ""
        }.toSet
      case table: DataSourceV2ScanRelation =>
        table.keyGroupedPartitioning.exists(parts => areKeys(parts.flatMap(_.references)))
      case project: Project => isBelow(position.children.head, project.projectList)
      case _: Filter => isPartitionedBy(position.children.head, keys)
      case aggregate: Aggregate =>
        val groups = aggregate.groupingExpressions
        groups.size == keys.size &&
        keys
          .map(Safety.beforeAliases(_, aggregate.aggregateExpressions))
          .forall(key => groups.exists(_.semanticEquals(key)))
      case window: Window => areKeys(window.partitionSpec)
      case first: WindowGroupLimit => areKeys(first.partitionSpec)
      case spread: RepartitionByExpression => areKeys(spread.partitionExpressions)
      case _: Join =>
        position.children.exists(input =>
          input.exchange.fold(isPartitionedBy(input, keys))(e => !e.isBroadcast && areKeys(e.keys)))
      case _ => false
    }
  }
}
