package lbfspark.plugin.skipping

import org.apache.spark.sql.catalyst.expressions.{Attribute, Cast, Expression}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.datasources.v2.BatchScanExec

import lbfspark.plugin.filters.Keys
import lbfspark.plugin.graph.{Edge, Safety, Scans}

/** A scan can skip by this column, which is at `position` in a filter's key. */
case class SkipColumn(column: Attribute, position: Int, keepsNulls: Boolean)

/**
 * Lets a scan leave unread what a filter would drop. A reader compares stored values, and Spark
 * compares converted ones, so each reader's file lists the columns for which the two are known to
 * agree. No other column is skipped by.
 */
object Skipping {

  /** `keys` are some or all of the edge's keys at its target. */
  def columnsOf(edge: Edge, keys: Seq[Expression]): Seq[SkipColumn] = {
    val scan = edge.probe.node
    // A scan skips only some of a key's rows. One integer's probe can drop just the rest.
    val isSafe = edge.toleratesPartialKeys || Keys.areOneInteger(keys.map(_.dataType))
    // A key with a NULL in it is not gathered, so its other columns are in no domain.
    val keepsNulls =
      !(edge.dropsNulls && edge.toleratesPartialKeys || keys.forall(Scans.isNeverNull(scan, _)))
    if (!Scans.isPlainScan(scan) || !isSafe || keepsNulls && keys.size > 1) Nil
    else
      keys.zipWithIndex.flatMap { case (key, position) =>
        columnOf(key).filter(isCompared(scan, _)).map(SkipColumn(_, position, keepsNulls))
      }
  }

  def columnOf(key: Expression): Option[Attribute] = key match {
    case column: Attribute => Some(column)
    case cast: Cast if Safety.widens(cast.child.dataType, cast.dataType) => columnOf(cast.child)
    case _ => None
  }

  private def isCompared(scan: LogicalPlan, column: Attribute) =
    if (Scans.isDatabase(scan)) Jdbc.compares(column)
    else if (Scans.isIceberg(scan)) Iceberg.compares(scan, column)
    else Scans.files(scan).exists(Files.compares(_, column))

  /** Whether it is tasks alone that skip by this column, so that its domain may come late. */
  def isLeftToTasks(scan: LogicalPlan, column: Attribute): Boolean =
    Scans.files(scan).exists(Files.isLeftToTasks(_, column))

  def isScan(plan: SparkPlan): Boolean = plan match {
    case _: FileSourceScanExec | _: RowDataSourceScanExec | _: BatchScanExec => true
    case _ => false
  }

  /** A copy of the scan that reads less, if there is one. */
  def narrowed(scan: SparkPlan, requests: Seq[Request], skipped: Skipped): Option[SparkPlan] =
    scan match {
      case files: FileSourceScanExec => Some(Files.narrowed(files, requests, skipped))
      case table: RowDataSourceScanExec => Jdbc.narrowed(table, requests.flatMap(_.wanted()))
      case table: BatchScanExec => Iceberg.narrowed(table, requests.flatMap(_.wanted()), skipped)
      case _ => None // Another engine has replaced it.
    }
}
