package lbfspark.plugin.stored

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.catalyst.trees.TreePattern.CURRENT_LIKE
import org.apache.spark.sql.connector.catalog.{Identifier, TableCatalog}
import org.apache.spark.sql.execution.columnar.InMemoryRelation
import org.apache.spark.sql.lbf.Internals

/** What the builder asks of the plan of a filter's `keys`. */
final class BuildSide(session: SparkSession, keys: LogicalPlan) {

  /** The step or function that could give other keys in a second reading, or null. */
  def whyNotRepeatable: String = {
    // Spark inlines WITH clauses and drops unused columns. But it may hand these steps to a source.
    def picksRows = keys.collectWithSubqueries { case _: GlobalLimit | _: Sample | _: Offset => () }
    def isSureOnceOptimized =
      picksRows.isEmpty && Repeatable.whyNot(Internals.optimizedPlainly(session, keys)).isEmpty
    Repeatable.whyNot(keys).filterNot(_ => isSureOnceOptimized).orNull
  }

  /** Those of a catalog, where someone else can redefine them. */
  def views: Seq[String] = keys.collectWithSubqueries {
    case view: View if !view.isTempView => view.desc.identifier.quotedString
  }

  /** What the keys depend on besides their sources, or null. */
  def hiddenInput: String = {
    val planned =
      Internals.inSession(session)(session.sessionState.executePlan(keys).withCachedData)
    if (planned.collectWithSubqueries { case cache: InMemoryRelation => cache }.nonEmpty) "a cache"
    else if (keys.containsPattern(CURRENT_LIKE)) "the current time or session"
    else null
  }

  /** The leaves that are not written out in the plan itself. */
  def sources: Seq[LogicalPlan] = keys.collectWithSubqueries {
    case _: Range | _: LocalRelation | _: OneRowRelation | _: CTERelationRef => None
    case leaf if leaf.children.isEmpty && leaf.nodeName != "ResolvedInlineTable" => Some(leaf)
  }.flatten

  def noColumnOf(source: LogicalPlan): LogicalPlan = Project(Nil, source)

  /** Only the columns of one of the `sources` that the keys are computed from. */
  def usedPartOf(source: LogicalPlan): LogicalPlan = {
    val optimized = Internals.optimizedPlainly(session, keys)
    val names = optimized.collectWithSubqueries { case step => step.references.map(_.name) }.flatten
    val used = (names ++ optimized.output.map(_.name)).map(_.toLowerCase).toSet
    Project(source.output.filter(column => used(column.name.toLowerCase)), source)
  }
}

object BuildSide {

  /** Makes the next look-up list the table again. Unlike REFRESH TABLE, it drops no cached rows. */
  def forgetListing(session: SparkSession, table: String): Unit = Internals.inSession(session) {
    val parts = session.sessionState.sqlParser.parseMultipartIdentifier(table)
    val catalog = Internals.catalog(session, parts.head).asInstanceOf[TableCatalog]
    catalog.invalidateTable(Identifier.of(parts.tail.init.toArray, parts.last))
  }
}
