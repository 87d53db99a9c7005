package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.objects.StaticInvoke
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.catalyst.plans.logical.{Filter, LogicalPlan, Project}
import org.apache.spark.sql.catalyst.util.CharVarcharCodegenUtils
import org.apache.spark.sql.execution.datasources.{HadoopFsRelation, LogicalRelation}
import org.apache.spark.sql.execution.datasources.orc.OrcFileFormat
import org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat
import org.apache.spark.sql.execution.datasources.v2.DataSourceV2ScanRelation
import org.apache.spark.sql.types.StructField

/** Finds the scans in a plan. What differs between table formats is in `formats/`. */
object Scans extends PredicateHelper {
  val IcebergScan = "org.apache.iceberg.spark.source.SparkBatchQueryScan"

  /** Spark plans these steps together with the scan, so nothing may come between them. */
  def isScan(node: LogicalPlan): Boolean = node match {
    case project: Project =>
      project.projectList.forall(_.isInstanceOf[Attribute]) && isScan(project.child)
    case filter: Filter => isScan(filter.child)
    case _ => node.children.isEmpty
  }

  /** One whose predicates give each row the same answer, whichever other rows are read. */
  def isPlainScan(node: LogicalPlan): Boolean =
    isScan(node) && !node.isStreaming && !node.exists(_.expressions.exists(!_.deterministic))

  def predicates(scan: LogicalPlan): Seq[Expression] =
    scan.collect { case filter: Filter => splitConjunctivePredicates(filter.condition) }.flatten

  def isNeverNull(scan: LogicalPlan, key: Expression): Boolean =
    predicates(scan).exists {
      case IsNotNull(checked) => checked.semanticEquals(key)
      case _ => false
    } || (key match {
      case cast: Cast if Safety.widens(cast.child.dataType, cast.dataType) =>
        isNeverNull(scan, cast.child)
      case _ => false
    })

  def leaf(node: LogicalPlan): Option[LogicalPlan] =
    if (isScan(node)) node.collectLeaves().headOption else None

  def files(node: LogicalPlan): Option[HadoopFsRelation] =
    leaf(node).collect { case table: LogicalRelation => table.relation }.collect {
      case files: HadoopFsRelation => files
    }

  /** Whether its files store columns apart, so that it is read in batches, and can be split. */
  def isColumnar(node: LogicalPlan): Boolean = leaf(node).exists {
    case table: DataSourceV2ScanRelation => table.scan.getClass.getName == IcebergScan
    case table =>
      files(table).map(_.fileFormat).exists {
        case _: ParquetFileFormat | _: OrcFileFormat => true // Delta's is one, too.
        case _ => false
      }
  }

  /** The column that a key is, if it is one or a wider copy of one. */
  def columnOf(key: Expression): Option[Attribute] = key match {
    case column: Attribute => Some(column)
    case cast: Cast if Safety.widens(cast.child.dataType, cast.dataType) => columnOf(cast.child)
    case _ => None
  }

  /** The same, as its table spells it. A query may write a name in another case. */
  def storedColumn(table: LogicalPlan, key: Expression): Option[Attribute] =
    columnOf(key).flatMap(used => table.output.find(_.exprId == used.exprId))

  /** A column as its table spells it, or a field within one. */
  def storedField(table: LogicalPlan, key: Expression): Option[Expression] = key match {
    case field: GetStructField =>
      storedField(table, field.child).map(GetStructField(_, field.ordinal))
    case cast: Cast if Safety.widens(cast.child.dataType, cast.dataType) =>
      storedField(table, cast.child)
    case KnownFloatingPointNormalized(NormalizeNaNAndZero(number)) => storedField(table, number)
    case _ => storedColumn(table, key)
  }

  /** The fields on the way from a column to a `storedField`. */
  def fieldsTo(stored: Expression): Seq[StructField] = stored match {
    case field: GetStructField => fieldsTo(field.child) :+ field.childSchema(field.ordinal)
    case _ => Nil
  }

  /** How Spark reads a CHAR column: a text, and its width. */
  object Padded {
    def unapply(call: StaticInvoke): Option[(Expression, Int)] = call.arguments match {
      case Seq(text, Literal(width: Int, _))
          if call.staticObject == classOf[CharVarcharCodegenUtils] &&
            call.functionName == "readSidePadding" =>
        Some(text -> width)
      case _ => None
    }
  }

  def bucketColumns(node: LogicalPlan): Seq[String] =
    files(node).flatMap(_.bucketSpec).toSeq.flatMap(_.bucketColumnNames)

  /** One of Spark's own. */
  def isRuntimeFilter(e: Expression): Boolean =
    e.isInstanceOf[DynamicPruning] || e.isInstanceOf[BloomFilterMightContain]
}
