package lbfspark.plugin.graph

import org.apache.spark.sql.catalyst.catalog.HiveTableRelation
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.catalyst.plans.logical.{LocalRelation, LogicalPlan, OneRowRelation}
import org.apache.spark.sql.catalyst.util.toPrettySQL
import org.apache.spark.sql.execution.LogicalRDD
import org.apache.spark.sql.execution.adaptive.LogicalQueryStage
import org.apache.spark.sql.execution.columnar.InMemoryRelation
import org.apache.spark.sql.execution.datasources.{HadoopFsRelation, LogicalRelation}
import org.apache.spark.sql.execution.datasources.v2.DataSourceV2ScanRelation

/** What to call a plan's parts in `lbf.explain`. Nothing here bears on safety. */
object Names {

  /** Of a plan's columns. One that Spark has made up goes by what it is computed from. */
  def keys(keys: Seq[Expression], plan: LogicalPlan): String = keys
    .map(inlined(_, plan, _.name.startsWith("_")))
    .map(_.transformUp {
      case KnownFloatingPointNormalized(NormalizeNaNAndZero(number)) => number
      case Scans.Padded(text, _) => text
      case digest @ (_: Md5 | _: Sha1) =>
        digest.mapChildren { case bytes: Cast => bytes.child; case other => other }
      case field: GetStructField =>
        PrettyAttribute(s"${toPrettySQL(field.child)}.${field.extractFieldName}", field.dataType)
    })
    .map {
      case column: Attribute => column.name
      case other => toPrettySQL(other)
    }
    .distinct
    .mkString(", ")

  /** A key with the plan's computed columns written out, where each is of one other column. */
  def inlined(
      key: Expression,
      plan: LogicalPlan,
      isWanted: Attribute => Boolean = _ => true): Expression = {
    lazy val aliases = plan.flatMap(_.expressions).collect { case alias: Alias => alias }
    key.transformUp {
      case column: Attribute if isWanted(column) =>
        aliases
          .find(alias => alias.exprId == column.exprId && !alias.references.contains(column))
          .filter(_.collect { case _: Attribute => () }.size == 1)
          .fold[Expression](column)(alias => inlined(alias.child, plan, isWanted))
    }
  }

  def tables(plan: LogicalPlan): String = leaves(plan).map(table).distinct.mkString(" + ")

  /** The table that a key's column comes from. */
  def owner(plan: LogicalPlan, key: Option[Expression]): String =
    tables(
      leaves(plan)
        .find(leaf => key.exists(inlined(_, plan).references.subsetOf(leaf.outputSet)))
        .getOrElse(plan))

  /** Adaptive execution puts a stage in the place of each part that has run. */
  private def leaves(plan: LogicalPlan): Seq[LogicalPlan] = plan.collectLeaves().flatMap {
    case stage: LogicalQueryStage => leaves(stage.logicalPlan)
    case leaf => Seq(leaf)
  }

  private def table(leaf: LogicalPlan): String = leaf match {
    case table: LogicalRelation =>
      table.catalogTable
        .map(_.identifier.table)
        .getOrElse(table.relation match {
          case files: HadoopFsRelation =>
            files.location.rootPaths.headOption.fold("files")(_.getName)
          case other =>
            other.getClass.getSimpleName.stripSuffix("Relation") // Its text may hold a password.
        })
    case table: DataSourceV2ScanRelation => table.relation.table.name
    case cached: InMemoryRelation => cached.cacheBuilder.tableName.getOrElse("a cache")
    case hive: HiveTableRelation => hive.tableMeta.identifier.table
    case rows: LogicalRDD if rows.rdd.name == "mergeMaterializedSource" => "the MERGE's source"
    case rows: LogicalRDD if rows.rdd.isCheckpointed => "a checkpoint"
    case rows: LogicalRDD => if (rows.isStreaming) "the micro-batch" else "a batch of rows"
    case _: LocalRelation | _: OneRowRelation => "listed rows"
    case _ => leaf.nodeName
  }
}
