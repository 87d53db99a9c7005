package lbfspark.plugin.rules

import scala.io.Source

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.aggregate._
import org.apache.spark.sql.catalyst.expressions.objects.StaticInvoke
import org.apache.spark.sql.catalyst.plans._
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.execution.LogicalRDD
import org.apache.spark.sql.execution.adaptive.AdaptiveSparkPlanExec
import org.apache.spark.sql.execution.columnar.InMemoryRelation
import org.apache.spark.sql.execution.datasources.{HadoopFsRelation, LogicalRelation}
import org.apache.spark.sql.execution.datasources.v2.DataSourceV2ScanRelation
import org.apache.spark.sql.types.{DecimalType, DoubleType, FloatType}

import lbfspark.plugin.expressions.Keys

/** What may be filtered. Each answer is an allow-list: a node that is not named here is refused. */
object Safety extends PredicateHelper {
  private val pureNames = Source.fromInputStream(getClass.getResourceAsStream("/lbfspark/pure-functions.txt"), "UTF-8")
    .getLines().filterNot(_.startsWith("#")).flatMap(_.split(' ')).toSet
  private val pureHelpers = Set("CharVarcharCodegenUtils", "Contains", "StartsWith", "EndsWith")
  private val writes = Set(
    "InsertIntoHadoopFsRelationCommand", "AppendData", "OverwriteByExpression", "OverwritePartitionsDynamic")

  /** A stream's sides grow, and MERGE and its kin need their unmatched rows. */
  def allowsQuery(plan: LogicalPlan): Boolean =
    !plan.isStreaming && !plan.exists(node => node.isInstanceOf[Command] && !writes(node.nodeName))

  /** The sides whose unmatched rows can't reach the result: 0 is left and 1 right. */
  def prunable(kind: JoinType): Seq[Int] = kind match {
    case _: InnerLike | LeftSemi => Seq(0, 1)
    case LeftOuter | LeftAnti | _: ExistenceJoin => Seq(1)
    case RightOuter => Seq(0)
    case _ => Nil
  }

  /** Left and right operands. NOT IN's `a = b OR isnull(a = b)` is no equality, and needs its NULLs. */
  def equalities(join: Join): Seq[Seq[Expression]] =
    join.condition.toSeq.flatMap(splitConjunctivePredicates).collect {
      case equal @ (_: EqualTo | _: EqualNullSafe) => Seq(equal.children, equal.children.reverse)
    }.flatten.filter(_.zip(join.children).forall { case (key, side) => reads(key, side) })

  def isKey(key: Expression): Boolean =
    Keys.supports(key.dataType) && impurity(key).isEmpty &&
      !key.exists(part => part.isInstanceOf[SubqueryExpression] || part.isInstanceOf[AggregateExpression])

  private def impurity(expression: Expression): Option[Expression] = expression.find {
    case call: StaticInvoke => !pureHelpers(call.staticObject.getSimpleName.stripSuffix("$"))
    case query: ScalarSubquery => query.isCorrelated || whyUnrepeatable(query.plan).nonEmpty
    case _: AggregateExpression | _: Min | _: Max | _: Count => false
    // Sums of floats depend on the order of the rows.
    case sum: Sum => sum.dataType == DoubleType
    case mean: Average => !mean.dataType.isInstanceOf[DecimalType]
    case other => !(isBuiltIn(other) && pureNames(other.prettyName.toLowerCase(java.util.Locale.ROOT)))
  }

  private def isBuiltIn(e: Expression) =
    e.getClass.getName.startsWith("org.apache.spark.sql.catalyst.") && !e.isInstanceOf[UserDefinedExpression]

  /**
   * The children in which `key` can be followed, and what it is called there. Every value that the
   * node gives comes from each such child, and dropping a value's rows there changes nothing but
   * that value's rows here. A union's values come from any one child, so it serves only targets.
   */
  def below(node: LogicalPlan, key: Expression): Seq[(Int, Expression)] = (node match {
    case _ if !node.expressions.forall(e => e.deterministic && !e.exists(_.isInstanceOf[RaiseError])) => Nil
    case project: Project => Seq(0 -> replaceAlias(key, getAliasMap(project)))
    case _: Filter | _: Sort | _: RepartitionByExpression => Seq(0 -> key)
    case aggregate: Aggregate =>
      Seq(0 -> replaceAlias(key, getAliasMap(aggregate))).filter(to => isPerGroup(to._2, aggregate.groupingExpressions))
    case window: Window if isPerGroup(key, window.partitionSpec) => Seq(0 -> key)
    case union: Union =>
      union.children.zipWithIndex.map { case (child, at) =>
        val renamed = AttributeMap(union.output.zip(child.output))
        at -> key.transformUp { case column: Attribute => renamed.getOrElse(column, column) }
      }
    case join: Join =>
      val (preserved, passesAcross) = join.joinType match {
        case _: InnerLike => (Seq(0, 1), true)
        case LeftSemi => (Seq(0), true)
        case LeftOuter | LeftAnti | _: ExistenceJoin => (Seq(0), false)
        case RightOuter => (Seq(1), false)
        case _ => (Nil, false)
      }
      preserved.filter(at => reads(key, join.children(at))).flatMap { at =>
        val twin = equalities(join).find(pair => passesAcross && pair(at).semanticEquals(key))
        (at -> key) +: twin.map(pair => (1 - at) -> pair(1 - at)).toSeq
      }
    case _ => Nil
  }).filter { case (at, there) => isKey(there) && there.dataType == key.dataType && reads(there, node.children(at)) }

  /** Above these, letting only some of a key's rows through makes no row that the plain query lacks. */
  def toleratesPartialKeys(node: LogicalPlan): Boolean = node match {
    case join: Join => join.joinType.isInstanceOf[InnerLike] || join.joinType == LeftSemi
    case _: Project | _: Filter | _: Sort | _: RepartitionByExpression | _: Union => true
    case _ => false
  }

  /** A group can hold values that differ, such as 0.0 and -0.0, and a function could tell them apart. */
  private def isPerGroup(key: Expression, groups: Seq[Expression]) = key.references.forall { column =>
    val isExact = Keys.supports(column.dataType) && column.dataType != FloatType && column.dataType != DoubleType
    groups.exists(_.semanticEquals(column)) && (isExact || key.semanticEquals(column))
  }

  private def reads(key: Expression, plan: LogicalPlan) =
    key.references.nonEmpty && key.references.subsetOf(plan.outputSet)

  /** A source is read once for the filter and once for the join, and must give the same rows. */
  def whyUnrepeatable(plan: LogicalPlan): Option[String] = (plan match {
    case _: Project | _: Filter | _: Aggregate | _: Join | _: Union | _: Sort | _: Generate | _: Expand => None
    case _: Repartition | _: RepartitionByExpression | _: Range | _: LocalRelation | _: OneRowRelation => None
    case saved: LogicalRDD if saved.rdd.isCheckpointed || PythonRows.isList(saved) => None
    case table: LogicalRelation if isFixedFiles(table) => None
    case table: DataSourceV2ScanRelation if isSnapshot(table) => None
    case cached: InMemoryRelation => // A lost block is computed again.
      val computed = cached.cachedPlan match {
        case adaptive: AdaptiveSparkPlanExec => adaptive.inputPlan
        case other => other
      }
      computed.logicalLink.fold(Option("a cached plan"))(logical => whyUnrepeatable(ListedOnce.everywhere(logical)))
    case _: LeafNode => Some(s"a source that can change (${plan.nodeName})")
    case _ => Some(s"a ${plan.nodeName} step")
  }).orElse(plan.expressions.flatMap(impurity).headOption.map(e => s"the function ${e.prettyName}"))
    .orElse(plan.children.flatMap(whyUnrepeatable).headOption)

  private def isFixedFiles(table: LogicalRelation) = table.relation match {
    case files: HadoopFsRelation =>
      val options = new org.apache.spark.sql.catalyst.FileSourceOptions(files.options)
      val isText = Set("CSV", "JSON", "Text", "Avro")(files.fileFormat.toString)
      files.location.isInstanceOf[ListedOnce] && (isColumnar(files) || isText) &&
        !options.ignoreCorruptFiles && !options.ignoreMissingFiles
    case _ => false
  }

  /** An Iceberg scan is bound to its snapshot when it is made. */
  private def isSnapshot(table: DataSourceV2ScanRelation) =
    table.scan.getClass.getName == "org.apache.iceberg.spark.source.SparkBatchQueryScan"

  /** In text formats, which rows count as malformed depends on the columns that are read. */
  def isColumnar(files: HadoopFsRelation): Boolean =
    Set("ParquetFileFormat", "OrcFileFormat")(files.fileFormat.getClass.getSimpleName)
}
