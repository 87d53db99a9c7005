package lbfspark.plugin.skipping

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, Cast, Expression}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution._
import org.apache.spark.sql.lbf.Internals

import lbfspark.plugin.filters.Keys
import lbfspark.plugin.graph.{Safety, Scans}

/** A plan node that knows spans in which all of its key's wanted values lie. */
trait KeyRanges extends SparkPlan {
  def keys: Seq[Expression]
  def spans: Seq[(Long, Long)]

  /** What its scan takes of them. */
  @transient lazy val offer: Option[Offer] = ScanRanges.offer(this)
}

/**
 * Gives a scan the ranges that a finished filter found, so that it skips the rest unread. A reader
 * compares stored values, and Spark compares converted ones, so each reader's file lists the
 * columns for which the two are known to agree. No other column gets a range.
 */
object ScanRanges {

  /** A guess, for planning. */
  def mayReach(target: LogicalPlan, keys: Seq[Expression]): Boolean = columnOf(keys).exists {
    column =>
      Scans.isDatabase(target) || Scans.files(target).exists(Files.takeRanges(_, column))
  }

  /** The scan's rows, if this node or one below it has ranges for it. */
  def narrowed(top: KeyRanges): Option[RDD[InternalRow]] = scanUnder(top).flatMap { scan =>
    val offers = loop(top).collect { case ranges: KeyRanges => ranges.offer }.flatten
    Some(scan).filter(_ => offers.nonEmpty).collect {
      case files: FileSourceScanExec =>
        Internals.inSession(files.session)(Files.read(files, offers))
      case table: RowDataSourceScanExec => Jdbc.read(table, offers)
    }
  }

  private[skipping] def offer(node: KeyRanges): Option[Offer] = for {
    scan <- scanUnder(node) if node.spans.nonEmpty
    column <- columnOf(node.keys).flatMap(wanted => scan.output.find(_.exprId == wanted.exprId))
    offer <- Some(scan).collect {
      case files: FileSourceScanExec => Files.offer(files, column, node.spans)
      case table: RowDataSourceScanExec => Jdbc.offer(table, column, node.spans)
    }.flatten
  } yield offer

  private def columnOf(keys: Seq[Expression]): Option[Attribute] = Some(keys)
    .collect {
      case Seq(column: Attribute) if Keys.isInteger(column.dataType) => column
      case Seq(cast: Cast) if Safety.widens(cast.child.dataType, cast.dataType) => cast.child
    }
    .collect { case column: Attribute => column }

  /** The steps of one generated loop that treat each row by itself, and then what feeds them. */
  private def loop(plan: SparkPlan): List[SparkPlan] = plan match {
    case _: KeyRanges | _: FilterExec | _: ProjectExec
        if plan.expressions.forall(_.deterministic) =>
      plan :: loop(plan.children.head)
    case _ => List(plan)
  }

  private def scanUnder(top: SparkPlan): Option[SparkPlan] = Some(loop(top).last).collect {
    case ColumnarToRowExec(InputAdapter(scan: FileSourceScanExec)) => scan
    case InputAdapter(scan: FileSourceScanExec) if !scan.supportsColumnar => scan
    case scan: RowDataSourceScanExec => scan
  }
}
