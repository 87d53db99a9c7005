package lbfspark.plugin.planning

import scala.util.control.NonFatal

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.plans.LeftAnti
import org.apache.spark.sql.catalyst.plans.logical.{Join, LocalRelation, LogicalPlan}
import org.apache.spark.sql.execution.{FilterExec, ProjectExec, SparkPlan, SparkStrategy}
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types._

import lbfspark.plugin.execution.{LbfStrategy, ProbePlanning}
import lbfspark.plugin.graph.{Safety, Scans}
import lbfspark.plugin.stored.Applied

/**
 * `Filter.apply` writes an anti join against one row, with a UDF that tests a row at a time. Where
 * that stands on a scan, this tests the scan's batches instead. The rows are the UDF's. So are the
 * counts, though they may take in rows that the scan's own predicates drop. Any plan that is not
 * recognised keeps the UDF.
 */
object AppliedInBatches extends SparkStrategy with PredicateHelper {
  override def apply(plan: LogicalPlan): Seq[SparkPlan] = plan match {
    case Application(rows, udf) =>
      val settings = new Settings(SQLConf.get)
      try if (settings.enabled && settings.nativeEngine.isEmpty) batched(rows, udf).toSeq else Nil
      catch { case NonFatal(_) => Nil } // Such as a setting that is no boolean
    case _ => Nil
  }

  private object Application {
    def unapply(plan: LogicalPlan): Option[(LogicalPlan, ScalaUDF)] = plan match {
      case Join(rows, one: LocalRelation, LeftAnti, Some(condition), _)
          if one.data.nonEmpty && !plan.isStreaming &&
            (Scans.isScan(rows) || unapply(rows).nonEmpty) =>
        Some(withoutGuards(condition)).collect {
          case Seq(Not(udf: ScalaUDF))
              if udf.udfName.contains("lbf_probe") && udf.children.size == 1 =>
            (rows, udf)
        }
      case _ => None
    }
  }

  /** `apply` lets a row pass if computing its key fails, and a scan's column is not computed. */
  private def withoutGuards(condition: Expression): Seq[Expression] =
    splitConjunctivePredicates(condition).flatMap {
      case IsNotNull(TryEval(IsNull(_: Attribute))) => None
      case test => Some(test.transform { case TryEval(column: Attribute) => column })
    }

  private def batched(rows: LogicalPlan, udf: ScalaUDF): Option[SparkPlan] = {
    val wires = udf.children.head match {
      case key: CreateNamedStruct => key.valExprs
      case key => Seq(key)
    }
    val keys = wires.flatMap(columnOf)
    for {
      filter <- Applied.in(udf.function, keys.map(_.dataType).toArray)
      if keys.size == wires.size
      (tested, verdict) <- ProbePlanning.withVerdicts(
        keys,
        filter,
        LbfStrategy.planned(rows, isShuffled = false))
    } yield ProjectExec(rows.output, FilterExec(verdict, tested))
  }

  /** The column, where a `KeyReader` makes the same bytes of it as the UDF does of this wire. */
  private def columnOf(wire: Expression): Option[Attribute] = wire match {
    case column: Attribute =>
      Some(column).filter(_ => isReadAlike(column.dataType, column.dataType))
    case UnixMicros(column: Attribute) => Some(column)
    case cast: Cast =>
      Some(cast.child).collect {
        case column: Attribute if isReadAlike(column.dataType, cast.dataType) => column
        case UnixDate(column: Attribute) if cast.dataType == LongType => column
      }
    case _ => None
  }

  private def isReadAlike(stored: DataType, wire: DataType): Boolean = (stored, wire) match {
    case (_, LongType) => stored == BooleanType || Safety.widens(stored, LongType)
    case (_, BinaryType) => stored == BinaryType || stored == StringType
    case (_, FloatType | DoubleType) => stored == wire
    // A `KeyReader` takes a short whole decimal as an integer.
    case (from: DecimalType, to: DecimalType) =>
      from.scale == to.scale && from.precision <= to.precision &&
      (from.scale > 0 || from.precision > Decimal.MAX_LONG_DIGITS)
    case _ => false
  }
}
