package lbfspark.plugin.graph

import scala.collection.mutable
import scala.io.Source

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.objects.StaticInvoke
import org.apache.spark.sql.catalyst.plans._
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.execution.LogicalRDD
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Keys

/** What may be filtered. Each answer is an allow-list: a node that is not named here is refused. */
object Safety extends PredicateHelper {
  private val pureNames = Source
    .fromInputStream(getClass.getResourceAsStream("/lbfspark/pure-functions.txt"), "UTF-8")
    .getLines()
    .filterNot(_.startsWith("#"))
    .flatMap(_.split(' '))
    .toSet
  private val pureHelpers = Set("CharVarcharCodegenUtils", "Contains", "StartsWith", "EndsWith")
  private val writes = Set(
    "InsertIntoHadoopFsRelationCommand",
    "AppendData",
    "OverwriteByExpression",
    "OverwritePartitionsDynamic")
  private val rowLevelWrites = Set("WriteDelta", "ReplaceData")

  /**
   * These commands only consume their query's rows. Spark has by now turned a MERGE, DELETE or
   * UPDATE into joins, whose types say which unmatched rows it needs.
   */
  def allowsQuery(plan: LogicalPlan): Boolean =
    !plan.exists(node => node.isInstanceOf[Command] && !isAWrite(node))

  def isAWrite(command: LogicalPlan): Boolean = writes(command.nodeName) || changesRows(command)

  def changesRows(command: LogicalPlan): Boolean = rowLevelWrites(command.nodeName)

  /**
   * Whether it reads a stream, or a batch of `foreachBatch` that keeps state. Such a batch saves
   * its state as it is read, so it must be read even if the join's other side turns out empty.
   */
  def readsAStream(side: LogicalPlan): Boolean = side.isStreaming || side.exists {
    case batch: LogicalRDD => keepsState(batch.rdd, mutable.Set())
    case _ => false
  }

  private def keepsState(rows: RDD[_], seen: mutable.Set[Int]): Boolean = seen.add(rows.id) &&
    (rows.getClass.getName.startsWith("org.apache.spark.sql.execution.streaming.") ||
      rows.dependencies.exists(parent => keepsState(parent.rdd, seen)))

  /** The sides whose unmatched rows can't reach the result: 0 is left and 1 right. */
  def prunable(kind: JoinType): Seq[Int] = kind match {
    case _: InnerLike | LeftSemi => Seq(0, 1)
    case LeftOuter | LeftAnti | _: ExistenceJoin => Seq(1)
    case RightOuter => Seq(0)
    case _ => Nil
  }

  /**
   * Left and right operands. NOT IN's `a = b OR isnull(a = b)` is no equality, and needs its NULLs.
   */
  def equalities(join: Join): Seq[Seq[Expression]] =
    conditions(join)
      .collect { case equal @ (_: EqualTo | _: EqualNullSafe) =>
        Seq(equal.children, equal.children.reverse)
      }
      .flatten
      .filter(_.zip(join.children).forall { case (key, side) => reads(key, side) })

  def matchesNulls(join: Join): Boolean = conditions(join).exists(_.isInstanceOf[EqualNullSafe])

  private def conditions(join: Join) = join.condition.toSeq.flatMap(splitConjunctivePredicates)

  /** A key is evaluated once for the filter and once for the join, and both must get one value. */
  def isKey(key: Expression): Boolean = Keys.supports(key.dataType) && !key.exists {
    case call: StaticInvoke => !pureHelpers(call.staticObject.getSimpleName.stripSuffix("$"))
    case other =>
      !(isBuiltIn(other) && pureNames(other.prettyName.toLowerCase(java.util.Locale.ROOT)))
  }

  def widens(from: DataType, to: DataType): Boolean =
    Seq(ByteType, ShortType, IntegerType, LongType).dropWhile(_ != from).contains(to)

  def beforeAliases(key: Expression, named: Seq[NamedExpression]): Expression =
    replaceAlias(key, getAliasMap(named))

  private def isBuiltIn(e: Expression) =
    e.getClass.getName.startsWith("org.apache.spark.sql.catalyst.") && !e
      .isInstanceOf[UserDefinedExpression]

  /**
   * The children in which `key` can be followed, and what it is called there. Dropping a value's
   * rows in such a child changes nothing but that value's rows here.
   */
  def below(position: PlanPosition, key: Expression): Seq[(Int, Expression)] =
    (position.node match {
      case node if !node.expressions.forall(ignoresOtherRows(_, position)) => Nil
      case project: Project => Seq(0 -> beforeAliases(key, project.projectList))
      case _: Filter | _: Sort | _: RepartitionByExpression => Seq(0 -> key)
      case aggregate: Aggregate =>
        Seq(0 -> beforeAliases(key, aggregate.aggregateExpressions)).filter(to =>
          isPerGroup(to._2, aggregate.groupingExpressions))
      case window: Window if isPerGroup(key, window.partitionSpec) => Seq(0 -> key)
      case first: WindowGroupLimit if isPerGroup(key, first.partitionSpec) => Seq(0 -> key)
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
    }).filter { case (at, there) =>
      isKey(there) && there.dataType == key.dataType && reads(there, position.node.children(at))
    }

  /** A MERGE notes each target row's file, and numbers the rows to find those that match twice. */
  private def ignoresOtherRows(e: Expression, position: PlanPosition): Boolean = e match {
    case Alias(_: InputFileName, _) => true
    case number @ Alias(_: MonotonicallyIncreasingID, _) =>
      onlyTellsRowsApart(number.toAttribute, position)
    case _ => e.deterministic && !e.exists(_.isInstanceOf[RaiseError])
  }

  /** Whether any other distinct values in this column would give the query the same result. */
  private def onlyTellsRowsApart(id: Attribute, position: PlanPosition): Boolean =
    position.parent.exists { above =>
      def isOnlyNamed(all: Seq[Expression]) =
        all.forall(e => e.isInstanceOf[Attribute] || !e.references.contains(id))
      val isHarmless = above.node match {
        case project: Project => isOnlyNamed(project.projectList)
        case groups: Aggregate =>
          isOnlyNamed(groups.groupingExpressions ++ groups.aggregateExpressions)
        case step @ (_: Join | _: Filter) => !step.references.contains(id)
        case merge => merge.nodeName == "MergeRows" && id.name == "__row_id"
      }
      isHarmless && (!above.node.outputSet.contains(id) || onlyTellsRowsApart(id, above))
    }

  /**
   * Above these, letting only some of a key's rows through makes no row that the plain query lacks.
   */
  def toleratesPartialKeys(node: LogicalPlan): Boolean = node match {
    case join: Join => join.joinType.isInstanceOf[InnerLike] || join.joinType == LeftSemi
    case _: Project | _: Filter | _: Sort | _: RepartitionByExpression | _: Union => true
    case _ => false
  }

  /**
   * A group can hold values that differ, such as 0.0 and -0.0, and a function could tell them
   * apart.
   */
  private def isPerGroup(key: Expression, groups: Seq[Expression]) = key.references.forall {
    column =>
      val isExact = Keys.supports(
        column.dataType) && column.dataType != FloatType && column.dataType != DoubleType
      groups.exists(_.semanticEquals(column)) && (isExact || key.semanticEquals(column))
  }

  private[graph] def reads(key: Expression, plan: LogicalPlan) =
    key.references.nonEmpty && key.references.subsetOf(plan.outputSet)
}
