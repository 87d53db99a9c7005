package lbfspark.plugin.planning

import scala.util.control.NonFatal

import org.apache.spark.sql.catalyst.FileSourceOptions
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.plans.logical.{ArrowEvalPython, LogicalPlan}
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.python.ArrowEvalPythonExec
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types.StructType

import lbfspark.plugin.execution.{LbfStrategy, PairedVerdictsExec}
import lbfspark.plugin.filters.Keys
import lbfspark.plugin.formats.{Orc, Parquet, Delta, TableFormat}
import lbfspark.plugin.graph.Scans
import lbfspark.plugin.skipping.ListedOnce

/**
 * While a key is in Python, Spark keeps its whole row in a queue, and that costs far more than the
 * test. So where the pandas engine stands on a scan of wide rows, a second reader gives it the keys
 * alone, and the rows that fail are never put together. Any other plan keeps Spark's queue.
 *
 * Only `apply` and `join` give their UDF the name `lbf_probe`. Its arguments can't fail on a NULL,
 * and a verdict of true is always safe.
 */
object KeysAloneToPython extends SparkStrategy with PredicateHelper {
  private val LeastColumnsPerInput = 4 // With fewer, a second reader costs more than the queue.

  override def apply(plan: LogicalPlan): Seq[SparkPlan] = plan match {
    case python: ArrowEvalPython if python.udfs.map(_.name) == Seq("lbf_probe") =>
      val settings = new Settings(SQLConf.get)
      try
        if (settings.isSwitchedOff || settings.nativeEngine.nonEmpty) Nil else paired(python).toSeq
      catch { case NonFatal(_) => Nil } // Such as a setting that is no boolean
    case _ => Nil
  }

  private def paired(python: ArrowEvalPython): Option[SparkPlan] = {
    def withVerdict(step: SparkPlan): Option[SparkPlan] = step match {
      case ProjectExec(columns, child) =>
        withVerdict(child).map(ProjectExec(columns ++ python.resultAttrs, _))
      case FilterExec(condition, child) => withVerdict(child).map(FilterExec(condition, _))
      case scan: FileSourceScanExec if canBePaired(scan, python) =>
        val files = scan.relation
        val listed = files.copy(location = ListedOnce(files.location))(files.sparkSession)
        val rows = scan.copy(relation = listed)
        val keys = only(python.udfs.head.references, rows)
        val judged = ArrowEvalPythonExec(python.udfs, python.resultAttrs, keys, python.evalType)
        Some(PairedVerdictsExec(rows, judged))
      case _ => None
    }
    if (!isWorthIt(python.child, python.udfs.head)) None
    else withVerdict(LbfStrategy.planned(python.child, isShuffled = false))
  }

  /** With any other predicate, Python would see rows that Spark drops first. */
  private def isWorthIt(rows: LogicalPlan, udf: PythonUDF): Boolean = {
    def isAllowed(predicate: Expression) = predicate match {
      case IsNotNull(column: Attribute) if udf.references.contains(column) => true
      case _ =>
        val folders = Scans.files(rows).get.partitionSchema.names
        predicate.references.nonEmpty && predicate.references.forall(c =>
          folders.contains(c.name)) &&
        !predicate.exists(e => e.isInstanceOf[PlanExpression[_]] || e.isInstanceOf[ScalaUDF])
    }
    Scans.isPlainScan(rows) && TableFormat.of(rows).exists(Set[TableFormat](Parquet, Orc, Delta)) &&
    udf.children.forall(_.deterministic) && udf.references.nonEmpty &&
    rows.output.size >= LeastColumnsPerInput * udf.references.size &&
    Scans.predicates(rows).forall(isAllowed)
  }

  private def canBePaired(scan: FileSourceScanExec, python: ArrowEvalPython): Boolean = {
    val inputs = python.udfs.head.references
    val widened = StructType(scan.schema ++ python.schema.takeRight(1))
    // One reader could pass over a file in which the other finds no damage.
    val reading = new FileSourceOptions(scan.relation.options)
    scan.supportsColumnar && !scan.bucketedScan &&
    !reading.ignoreCorruptFiles && !reading.ignoreMissingFiles &&
    scan.dataFilters.forall(_.references.subsetOf(inputs)) &&
    inputs.forall(input =>
      Keys.supports(input.dataType) && scan.outputSet.contains(input) &&
        scan.requiredSchema.names.contains(input.name)) &&
    !WholeStageCodegenExec.isTooManyFields(SQLConf.get, widened)
  }

  /** A reader always gives the columns of the folders' names. */
  private def only(inputs: AttributeSet, scan: FileSourceScanExec): SparkPlan = {
    val (stored, others) = scan.output.splitAt(scan.requiredSchema.size)
    val kept = stored.filter(inputs.contains)
    val schema = StructType(scan.requiredSchema.filter(field => kept.exists(_.name == field.name)))
    val narrow = scan.copy(output = kept ++ others, requiredSchema = schema)
    if (others.isEmpty) narrow else ProjectExec(kept, narrow)
  }
}
