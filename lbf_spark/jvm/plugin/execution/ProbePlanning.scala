package lbfspark.plugin.execution

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.datasources.v2.BatchScanExec
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types.BooleanType

import lbfspark.plugin.graph.Scans

/**
 * Gives a probe that stands on a scan its steps down there: skipping, and testing whole batches.
 */
object ProbePlanning {
  def onScan(
      probe: Probe,
      probing: Probing,
      rows: SparkPlan,
      gate: Option[SparkPlan]): ProbeExec = {
    val skipping = withSkipping(probe, probing, rows).getOrElse(rows)
    val columns = probe.keys.flatMap {
      case KnownFloatingPointNormalized(NormalizeNaNAndZero(key)) => Scans.columnOf(key)
      case key => Scans.columnOf(key)
    }
    val testsColumns = probe.effort != Effort.NoRow && columns.size == probe.keys.size
    (if (testsColumns) withVerdicts(columns, probing, skipping) else None) match {
      case Some((batched, verdict)) => ProbeExec(probe.keys, probing, Some(verdict), batched, gate)
      case None => ProbeExec(probe.keys, probing, None, skipping, gate)
    }
  }

  private def withSkipping(probe: Probe, probing: Probing, rows: SparkPlan): Option[SparkPlan] = {
    val table = probe.collectLeaves().head
    val columns = probe.skips.map(each => Scans.storedField(table, probe.keys(each.position)).get)
    val filters =
      probe.skips.map(each => SkipBy(each.format, probing, each.position, each.keepsNulls))
    val indexes = probe.indexed.toSeq.map(SkipByIndex(_, probing))
    changed(rows, Nil) {
      case skip: SkipExec =>
        SkipExec(
          skip.columns ++ columns,
          skip.filters ++ filters,
          skip.indexes ++ indexes,
          skip.child)
      case scan if isScan(scan) => SkipExec(columns, filters, indexes, scan)
    }.filter(_ => columns.nonEmpty || indexes.nonEmpty)
  }

  /** The same steps with one more column, if their scan gives batches; and that column. */
  def withVerdicts(
      keys: Seq[Attribute],
      testing: Testing,
      rows: SparkPlan): Option[(SparkPlan, Attribute)] = {
    val verdict = AttributeReference("lbf_passes", BooleanType, nullable = false)()
    def canAddAColumn(scan: SparkPlan) =
      scan.supportsColumnar && keys.forall(scan.outputSet.contains) &&
        !WholeStageCodegenExec.isTooManyFields(SQLConf.get, scan.schema.add("verdict", BooleanType))
    changed(rows, Seq(verdict)) {
      case scan if (scan.isInstanceOf[OnScanExec] || isScan(scan)) && canAddAColumn(scan) =>
        VerdictsExec(keys, testing, verdict, scan)
    }.map(_ -> verdict)
  }

  private def isScan(plan: SparkPlan) = plan match {
    case _: FileSourceScanExec | _: RowDataSourceScanExec | _: BatchScanExec => true
    case _ => false
  }

  /** Makes a change as high as it applies in one scan's steps, and carries its new columns up. */
  private def changed(plan: SparkPlan, carried: Seq[Attribute])(
      change: PartialFunction[SparkPlan, SparkPlan]): Option[SparkPlan] = {
    def below = changed(plan.children.head, carried)(change)
    val made = change
      .lift(plan)
      .orElse(plan match {
        case project: ProjectExec => below.map(ProjectExec(project.projectList ++ carried, _))
        // Spark then reads the verdict after the predicates, but before it decodes each column that
        // must only not be NULL.
        case filter: FilterExec =>
          below.map(FilterExec((filter.condition +: carried).reduce(And), _))
        case _: KeyTestExec =>
          below.map(child => plan.withNewChildren(child +: plan.children.tail))
        case _: VerdictsExec if carried.isEmpty =>
          below.map(child => plan.withNewChildren(Seq(child)))
        case _ => None
      })
    // Spark gives up adaptive execution for a query in which one step has no logical link.
    made.foreach(_.copyTagsFrom(plan))
    made
  }
}
