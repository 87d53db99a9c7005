package lbfspark.plugin.stored

import org.apache.spark.TaskContext
import org.apache.spark.sql.{SparkSession, functions}
import org.apache.spark.sql.api.java.UDF1
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.plans.logical.{LogicalPlan, Project}
import org.apache.spark.sql.execution.datasources.{
  HadoopFsRelation, InMemoryFileIndex, LogicalRelation
}
import org.apache.spark.sql.expressions.UserDefinedFunction
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.sql.types.BooleanType

import lbfspark.plugin.formats.{FileWatch, Orc, Parquet, TableFormat}
import lbfspark.plugin.graph.Scans

/**
 * The files of a `probe` side, for a filter with features. That is right only for the rows it saw.
 */
final class ProbeFiles(session: SparkSession, probe: LogicalPlan) {

  /**
   * The stored columns that the probe's are copies of, or null. With `needsEveryRow`, the probe
   * must be the whole table.
   */
  def storedColumns(needsEveryRow: Boolean): LogicalPlan = {
    def below(step: LogicalPlan, wanted: Seq[Attribute]): Option[LogicalPlan] = step match {
      case Project(made, child) =>
        val copied = wanted.map(column => made.find(_.exprId == column.exprId).flatMap(original))
        if (copied.contains(None)) None else below(child, copied.flatten)
      case _ if ProbeFiles.KeepEveryRow(step.nodeName) => below(step.children.head, wanted)
      case _ if ProbeFiles.KeepSomeRows(step.nodeName) && !needsEveryRow =>
        below(step.children.head, wanted)
      case table: LogicalRelation if isPlain(table) => Some(Project(wanted, table))
      case _ => None
    }
    // A cache may hold what the files held before.
    val planned =
      Internals.inSession(session)(session.sessionState.executePlan(probe).withCachedData)
    below(planned, planned.output).orNull
  }

  /**
   * The same plan, for which Spark will find no cache. Spark matches a cache by the table's path,
   * so one that is made later may hold other files.
   */
  def neverCached: LogicalPlan = probe.transformUp { case table: LogicalRelation =>
    val files = table.relation.asInstanceOf[HadoopFsRelation]
    val unread = "serialization.format" -> "lbf"
    table.copy(relation = files.copy(options = files.options + unread)(files.sparkSession))
  }

  /**
   * A function of any column. It is true in a query for which the files are not as they are now.
   */
  def haveChanged: UserDefinedFunction = {
    val tables = probe.collectLeaves().flatMap(leaf => TableFormat.of(leaf).map(leaf -> _))
    def files = Internals.inSession(session)(for {
      (table, format) <- tables.toVector
      file <- format.files(table, Nil)
    } yield file)
    val before = files
    val ids = before.map(_.id(Nil)).toSet
    val settled = before.flatMap(_.stamp).map(_.settlesAt).foldLeft(0L)(_ max _)
    Thread.sleep((settled - System.currentTimeMillis).max(0).min(2000))
    val watch = new FileWatch(() => !ids(None) && files.map(_.id(Nil)).toSet == ids)
    functions.udf(new HasChanged(watch), BooleanType).withName("lbf_files_changed").asNonNullable()
  }

  private def isPlain(table: LogicalPlan) =
    TableFormat.of(table).exists(Set[TableFormat](Parquet, Orc)) &&
      Scans.files(table).exists(_.location.isInstanceOf[InMemoryFileIndex])

  private def original(e: Expression): Option[Attribute] = e match {
    case column: Attribute => Some(column)
    case _: Alias | _: TryEval => original(e.children.head)
    case cast: Cast if cast.child.dataType == cast.dataType => original(cast.child)
    case _ => None
  }
}

private object ProbeFiles {
  private val KeepEveryRow = Set("SubqueryAlias", "View", "ResolvedHint", "Sort", "Repartition") ++
    Set("RepartitionByExpression", "RebalancePartitions")
  private val KeepSomeRows = Set("Filter", "Sample", "GlobalLimit", "LocalLimit")
}

/** Each task has its own copy, and asks once. */
private final class HasChanged(watch: FileWatch) extends UDF1[Any, Boolean] {
  @transient private lazy val answer = !Option(TaskContext.get()).exists(watch.areUnchangedFor)

  override def call(ignored: Any): Boolean = answer
}
