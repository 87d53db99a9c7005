package lbfspark.plugin

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.plans.{InnerLike, LeftSemi}
import org.apache.spark.sql.catalyst.plans.logical.Join
import org.apache.spark.sql.catalyst.util.QuotingUtils.quoteIfNeeded
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.adaptive.AdaptiveSparkPlanHelper
import org.apache.spark.sql.execution.columnar.InMemoryTableScanExec
import org.apache.spark.sql.execution.datasources.v2.BatchScanExec
import org.apache.spark.sql.execution.exchange.ReusedExchangeExec
import org.apache.spark.sql.execution.joins.BaseJoinExec
import org.apache.spark.sql.lbf.Listening.redacted

import lbfspark.plugin.execution.{ProbeExec, SkipExec}
import lbfspark.plugin.graph.Scans
import lbfspark.plugin.reasons.PlanningFailed
import lbfspark.plugin.report._

/** What a report needs of a plan that has run, and Spark's own events have only as text. */
private object PlanNotes extends AdaptiveSparkPlanHelper with PredicateHelper {
  private val Rows = "numOutputRows"
  private val Formats = Set("ParquetFileFormat", "OrcFileFormat", "DeltaParquetFileFormat")

  def of(execution: Long, plan: SparkPlan, isLogged: Boolean): QueryNotes = {
    val all = steps(plan)
    QueryNotes(
      execution,
      all.flatMap(leftAlone).distinct,
      all.flatMap(lookups).distinct,
      if (isLogged) all.flatMap(sparksShare).distinct else Nil)
  }

  /** This reads footers, which is worth doing only for a log. */
  private def sparksShare(step: SparkPlan): Option[SparksShare] = for {
    skip <- Some(step).collect { case skip: SkipExec => skip }
    anyway <- skip.indexes.flatMap(_.skippedAnyway).headOption if anyway.share > 0
  } yield SparksShare(skip.metrics("files").id, anyway.share)

  private def steps(plan: SparkPlan): Seq[SparkPlan] = collectWithSubqueries(plan) {
    case cache: InMemoryTableScanExec => steps(cache.relation.cachedPlan)
    case step => Seq(step)
  }.flatten

  private def leftAlone(step: SparkPlan): Option[JoinLeftAlone] = for {
    join <- step.logicalLink.collect { case join: Join if step.isInstanceOf[BaseJoinExec] => join }
    reason <- join.getTagValue(Report.decision).flatten
  } yield {
    // An error's text could hold anything.
    val shown =
      if (reason.isInstanceOf[PlanningFailed]) PlanningFailed("see the driver's log.") else reason
    val Seq(name, cause) = Seq(Report.nameOf(join), shown.cause).map(redacted)
    JoinLeftAlone(name, shown.code, cause, shown.cure, step.children.flatMap(rowsFrom))
  }

  private def lookups(step: SparkPlan): Seq[Lookup] = {
    def by(keys: Seq[Expression], input: SparkPlan, offered: Option[Long], kept: String) = for {
      column <- keys.headOption.flatMap(Scans.columnOf) if keys.size == 1
      scan <- collectLeaves(input).find(_.outputSet.contains(column))
      offeredMetric <- offered
      keptMetric <- metric(step, kept)
      lookup <- lookupIn(scan, column.name, offeredMetric, keptMetric)
    } yield lookup

    step match {
      case probe: ProbeExec => by(probe.keys, probe.child, metric(probe, "tested"), "kept").toSeq
      case FilterExec(condition, input) =>
        by(comparedToValues(condition), input, rowsFrom(input), Rows).toSeq
      case join: BaseJoinExec =>
        val sides = join.joinType match {
          case _: InnerLike => Seq(join.leftKeys -> join.left, join.rightKeys -> join.right)
          case LeftSemi => Seq(join.leftKeys -> join.left)
          case _ => Nil
        }
        // With another condition, it may not be the key that drops the rows.
        for {
          (keys, side) <- sides if join.condition.isEmpty
          lookup <- by(keys, side, rowsFrom(side), Rows)
        } yield lookup
      case _ => Nil
    }
  }

  /** The column of a condition that is nothing but `column = value` or `column IN (values)`. */
  private def comparedToValues(condition: Expression): Seq[Expression] =
    splitConjunctivePredicates(condition).filterNot(_.isInstanceOf[IsNotNull]) match {
      case Seq(EqualTo(column, _: Literal)) => Seq(column)
      case Seq(EqualTo(_: Literal, column)) => Seq(column)
      case Seq(In(column, values)) if values.forall(_.foldable) => Seq(column)
      case Seq(InSet(column, _)) => Seq(column)
      case _ => Nil
    }

  /** Only in the formats that can be indexed, and only where one name gives the table. */
  private def lookupIn(scan: SparkPlan, column: String, offered: Long, kept: Long) = {
    def in(table: String, isPath: Boolean, files: String) =
      for (rows <- metric(scan, Rows); count <- metric(scan, files))
        yield Lookup(redacted(table), isPath, column, rows, count, offered, kept)

    scan match {
      case files: FileSourceScanExec if !files.relation.partitionSchema.names.contains(column) =>
        val name = files.tableIdentifier.map(_.nameParts.map(quoteIfNeeded).mkString("."))
        val roots = files.relation.location.rootPaths
        for {
          table <- name.orElse(roots.headOption.filter(_ => roots.size == 1).map(_.toString))
          if Formats(files.relation.fileFormat.getClass.getSimpleName)
          lookup <- in(table, name.isEmpty, "numFiles")
        } yield lookup
      case batch: BatchScanExec if batch.scan.getClass.getName.startsWith("org.apache.iceberg.") =>
        in(batch.table.name, batch.table.name.contains("/"), "resultDataFiles")
      case _ => None
    }
  }

  /** The nearest count of the rows that a step gives. */
  private def rowsFrom(step: SparkPlan): Option[Long] = step match {
    case reused: ReusedExchangeExec => rowsFrom(reused.child)
    case _ =>
      metric(step, "shuffleRecordsWritten")
        .orElse(metric(step, Rows))
        .orElse(allChildren(step).headOption.flatMap(rowsFrom))
  }

  private def metric(step: SparkPlan, name: String) = step.metrics.get(name).map(_.id)
}
