package lbfspark.plugin.graph

import org.apache.spark.SparkContext
import org.apache.spark.sql.catalyst.expressions.IntegerLiteral
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.catalyst.plans.physical.RangePartitioning
import org.apache.spark.sql.execution.LogicalRDD
import org.apache.spark.sql.internal.SQLConf

/** How the rest of its stage reads a step's rows. */
sealed trait StageReading

object StageReading {

  /** Each partition once, to its end, in a task of its own. */
  case object Once extends StageReading

  /** The same if Spark has to shuffle the rows to group them, as it does with any plain scan's. */
  case object OnceIfUnpartitioned extends StageReading

  /**
   * All else, such as `coalesce`, a sort or a limit. A query's own rows too, since `collect` runs
   * the same plan as `toLocalIterator` and `rdd`.
   */
  case object Unknown extends StageReading

  def of(position: PlanPosition): StageReading = position.parent.fold[StageReading](Unknown) {
    above =>
      above.node match {
        case write if Safety.isAWrite(write) => Once
        case groups: Aggregate if groups.groupingExpressions.isEmpty => Once
        case _: Aggregate | _: Window | _: WindowGroupLimit =>
          if (of(above) == Once) Once else OnceIfUnpartitioned
        case spread: Repartition if spread.shuffle => Once
        case spread: RepartitionByExpression =>
          if (spread.partitioning.isInstanceOf[RangePartitioning]) Unknown else Once
        case _: RebalancePartitions => Once
        case sort: Sort if sort.global => if (keepsOnlyTheFirst(above)) Once else Unknown
        case _: Join if Exchanges.isBroadcast(position) => Once
        // Adaptive execution may yet leave out this join's shuffle too.
        case _: Join if above.exchanges.flatten.exists(_.keys.nonEmpty) => of(above)
        case _: Project | _: Filter | _: Sort | _: Union | _: Generate | _: Expand | _: Sample |
            _: BaseEvalPython | _: CollectMetrics | _: PassesRowsOn =>
          of(above)
        case step if RowByRow(step.nodeName) => of(above)
        case _ => Unknown
      }
  }

  /**
   * Whether a side's own scans run in as many tasks as a reader of its shuffle would. A database or
   * a gzipped file may be read in one.
   */
  def fillsTheCores(side: PlanPosition): Boolean = {
    val cores = SparkContext.getOrCreate().defaultParallelism.min(SQLConf.get.numShufflePartitions)
    side.node match {
      case _ if Exchanges.isShuffled(side) && !side.parent.exists(_.node.isInstanceOf[Join]) => true
      case Repartition(parts, _, _) => parts >= cores
      case range: Range => range.numSlices.forall(_ >= cores)
      case rows: LogicalRDD => rows.rdd.getNumPartitions >= cores
      case leaf if leaf.children.isEmpty => Scans.isColumnar(leaf)
      case _ => side.children.filterNot(Exchanges.isBroadcast).forall(fillsTheCores)
    }
  }

  private val RowByRow = Set("WriteFiles", "MergeRows")

  /** Spark then keeps each partition's first rows in a heap, and samples nothing. */
  private def keepsOnlyTheFirst(sort: PlanPosition): Boolean = {
    val above = sort.ancestors.map(_.node)
    (if (above.headOption.exists(_.isInstanceOf[Project])) above.tail else above) match {
      case (_: LocalLimit) :: GlobalLimit(IntegerLiteral(rows), _) :: _ =>
        rows < SQLConf.get.topKSortFallbackThreshold
      case _ => false
    }
  }
}

/** A step of the plugin's own, which changes no partition. */
trait PassesRowsOn
