package lbfspark.plugin.stored

import java.security.MessageDigest
import java.util.{Base64, UUID}

import scala.collection.mutable

import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.planning.PhysicalOperation
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.types._
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.plugin.formats.{Digest, TableFormat}
import lbfspark.plugin.graph.Safety
import lbfspark.plugin.reasons.Reason

/**
 * What a query's scan reads, in the terms of a `FilterRecord`. A filter should cover the scan if
 * its build read the same columns from all of the scan's files, under none but the scan's
 * predicates.
 */
final class Provenance(
    val origin: Seq[String],
    table: LogicalPlan,
    format: TableFormat,
    filters: Seq[Expression]) {
  private lazy val files = format.files(table, filters)
  private val byColumns = mutable.Map[Set[String], Set[Option[String]]]()

  lazy val predicates: Set[String] = filters.map(Provenance.digestOfPredicate).toSet

  lazy val columns: Map[String, String] = table.output
    .flatMap(column => Provenance.reading(format, table, column).toOption.map(column.name -> _))
    .toMap

  def versions(used: Set[String]): Set[Option[String]] =
    byColumns.getOrElseUpdate(used, files.map(_.version(used.toSeq)).toSet)
}

object Provenance {

  /** None unless the plan is a scan of a table that can be opened again. */
  def of(scan: LogicalPlan): Option[Provenance] = scan match {
    case PhysicalOperation(_, filters, table) =>
      for (format <- TableFormat.of(scan); origin <- format.origin(table))
        yield new Provenance(origin, table, format, filters.filter(isRepeatable))
    case _ => None
  }

  def reading(format: TableFormat, table: LogicalPlan, column: Attribute): Either[Reason, String] =
    format.reading(table, column).map(facts => Digest.of(column.dataType.catalogString +: facts))

  /** One that may mean something else in a later query equals no other. */
  def digestOfPredicate(predicate: Expression): String =
    digest(if (isRepeatable(predicate)) predicate else UUID.randomUUID.toString)

  /** Whether a predicate means the same in a later query: it depends on its own fields alone. */
  def isRepeatable(predicate: Expression): Boolean = !predicate.exists {
    case _: Attribute | _: Literal | _: And | _: Or | _: Not | _: IsNull | _: IsNotNull => false
    case _: BinaryComparison | _: In | _: InSet | _: StringPredicate | _: Like => false
    case sum @ (_: Add | _: Subtract | _: Multiply | _: Remainder | _: Pmod) =>
      sum.dataType != IntegerType && sum.dataType != LongType
    case cast: Cast => !Safety.widens(cast.child.dataType, cast.dataType)
    case _ => true
  }

  private def digest(value: Any): String =
    Base64.getEncoder.encodeToString(
      MessageDigest.getInstance("SHA-256").digest(spelt(value).getBytes("UTF-8")).take(15))

  /** Every field, unlike a plan's printed text. What is not known here equals nothing. */
  private def spelt(value: Any): String = {
    def list(name: String, items: Iterator[Any]) =
      items.map(spelt).map(text => s"${text.length}:$text").mkString(s"$name(", "", ")")
    value match {
      case null => "null"
      case column: Attribute => list("column", Iterator(column.name))
      case kind: DataType => kind.json
      case text: UTF8String => spelt(text.getBytes)
      case bytes: Array[Byte] => Base64.getEncoder.encodeToString(bytes)
      case _: String | _: Number | _: java.lang.Boolean | _: Character | _: Decimal |
          _: Enumeration#Value =>
        value.toString
      case items: scala.collection.Set[_] => list("set", items.toSeq.map(spelt).sorted.iterator)
      case items: scala.collection.Seq[_] => list("list", items.iterator)
      case fields: Product =>
        list(fields.productPrefix, fields.productIterator)
      case _ => UUID.randomUUID.toString
    }
  }
}
