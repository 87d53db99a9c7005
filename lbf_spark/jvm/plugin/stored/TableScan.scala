package lbfspark.plugin.stored

import scala.collection.mutable

import com.fasterxml.jackson.databind.ObjectMapper
import org.apache.hadoop.fs.Path
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.planning.PhysicalOperation
import org.apache.spark.sql.catalyst.plans.logical.{Filter, LogicalPlan, Project}
import org.apache.spark.sql.lbf.Internals

import lbfspark.common.Errors
import lbfspark.plugin.formats.{IndexKey, TableFormat}
import lbfspark.plugin.graph.Names
import lbfspark.plugin.reasons._

/**
 * Some columns of a table's files, for Python's `Scan`. The jobs know files and columns by the same
 * code that a query uses, and read them with the table's own reader.
 */
final class TableScan private (
    session: SparkSession,
    selected: LogicalPlan,
    columns: Seq[NamedExpression],
    predicates: Seq[Expression],
    table: LogicalPlan,
    format: TableFormat,
    computesKeys: Boolean) {
  private val mapper = new ObjectMapper()
  private val keys = columns
    .map { case alias: Alias => alias.child; case column => column }
    .map(IndexKey.of(table, _).filter(computesKeys || _.computed.isEmpty))
  private val used = table.output.filter(AttributeSet(columns ++ predicates).contains)

  /** As JSON. Each call asks the store anew about the files. */
  def describe(): String = Internals.inSession(session) {
    val json = mapper.createObjectNode().put("name", Names.tables(table))
    // A format may take a predicate or a limit into its scan, where the plan no longer shows it.
    json.put("isWhole", !selected.exists(TableScan.dropsRows)).put("isPart", format.isPart(table))
    json.put("isPast", format.isPast(table))
    val numbersItsRows = computesKeys && format.numbered(table).nonEmpty // Only an index asks.
    json.put("numbersItsRows", numbersItsRows)
    for (root <- format.roots(table).reduceOption(commonRoot))
      json
        .put("root", root.toString)
        .put("stem", root.getName)
        .put("ending", IndexFolder.ending(root))
    val unknownKey: Reason = if (computesKeys) FunctionNotIndexed() else ComputedKey()
    val readings = keys.map(_.toRight(unknownKey).flatMap(_.reading(format, table)))
    val stored = used.map(column => column.name -> Provenance.reading(format, table, column))
    val refusals = (readings ++ stored.map(_._2).filterNot(_ => computesKeys)).collect {
      case Left(reason) => reason.message
    }
    val lists = Seq(
      "origin" -> format.origin(table).getOrElse(Nil),
      "roots" -> format.roots(table).map(_.toString),
      "keys" -> keys.flatten.map(_.column.name),
      "computedKeys" -> keys.flatten.map(key => key.computed.fold("")(_ => key.name)),
      "readings" -> readings.flatMap(_.toOption),
      "refusals" -> refusals,
      "predicates" -> predicates.map(Provenance.digestOfPredicate).distinct.sorted
    )
    for ((name, items) <- lists) items.foldLeft(json.putArray(name))(_ add _)
    json.put("hasPlainPredicates", predicates.forall(Provenance.isRepeatable))
    val entries = Seq(
      "options" -> format.reopening(table, used).toSeq,
      "columns" -> stored.collect { case (name, Right(reading)) => name -> reading })
    for ((part, pairs) <- entries)
      pairs.foldLeft(json.putObject(part))((to, pair) => to.put(pair._1, pair._2))
    val files = json.putArray("files")
    for (file <- format.files(table, predicates)) {
      val entry = files.addObject().put("path", file.path).put("bytes", file.bytes)
      entry.put("id", file.id(keys.flatten.map(_.column.name)).orNull)
      entry.put("version", file.version(used.map(_.name)).orNull)
      entry.put("mark", XxHash64(Seq(Literal(file.inputName)), 0).eval().asInstanceOf[Long])
      val blockMarks = if (numbersItsRows) file.blockMarks else Nil
      blockMarks.foldLeft(entry.putArray("block_marks"))(_ add _)
      entry.put("partition", file.partitionText)
      entry.put("time", file.time).put("settles_at", file.stamp.fold(0L)(_.settlesAt))
    }
    json.toString
  }

  /**
   * Those of the paths whose files another job could read differently. It may read their footers.
   */
  def unreliable(paths: String): String = Internals.inSession(session) {
    val wanted = pathsIn(paths)
    val files = format.files(table, predicates).filter(file => wanted(file.path)).toVector
    val verdicts = Internals.inParallel(files, TableScan.Threads)(_.isReadAlike(used.map(_.name)))
    val found = files.zip(verdicts).collect { case (file, false) => file.path }
    mapper.writeValueAsString(found.toArray)
  }

  /**
   * The columns in these files, of deleted rows too. A last column has the mark of each row's file.
   */
  def rows(paths: String, withNumbers: Boolean): LogicalPlan = Internals.inSession(session) {
    val (wanted, found) = (pathsIn(paths), mutable.Set[String]())
    val stored = format.storedRows(table)(file => wanted(file.path) && { found += file.path; true })
    // Or a file that is absent for a moment would be recorded as one with no keys.
    if (found != wanted) throw Errors.forUser("A file changed before it was read: run it again.")
    val (read, number) =
      format.numbered(stored).filter(_ => withNumbers).getOrElse((stored, Literal(-1L)))
    val kept = predicates.reduceOption(And).fold(read)(Filter(_, read))
    val file = Alias(XxHash64(Seq(InputFileName()), 0), "file")()
    Project(columns ++ (if (withNumbers) Seq(Alias(number, "row")(), file) else Seq(file)), kept)
  }

  def wholeTable: LogicalPlan = {
    val leaf = selected.collectLeaves().head
    Project(leaf.output.filter(column => used.exists(_.name.equalsIgnoreCase(column.name))), leaf)
  }

  private def pathsIn(json: String) = mapper.readValue(json, classOf[Array[String]]).toSet

  private def commonRoot(one: Path, other: Path): Path =
    if (one == other || one.isRoot) one
    else if (one.depth > other.depth) commonRoot(one.getParent, other)
    else if (other.isRoot) other
    else commonRoot(one, other.getParent)
}

object TableScan {
  private val Threads = 16
  private val KeepEveryRow = Set("Project", "SubqueryAlias", "View", "ResolvedHint")

  /**
   * None unless the plan only selects and filters the rows of one table of files. Only an index
   * `computesKeys`.
   */
  def of(session: SparkSession, selected: LogicalPlan, computesKeys: Boolean): Option[TableScan] =
    if (selected.collectLeaves().size > 1 || selected.subqueriesAll.nonEmpty) None
    else
      Internals.optimizedPlainly(session, selected) match {
        case PhysicalOperation(columns, predicates, leaf) if leaf.children.isEmpty =>
          for (format <- TableFormat.of(leaf) if format.origin(leaf).nonEmpty)
            yield new TableScan(session, selected, columns, predicates, leaf, format, computesKeys)
        case _ => None
      }

  private def dropsRows(step: LogicalPlan) = step.children.nonEmpty && !KeepEveryRow(step.nodeName)
}
