package lbfspark.plugin.formats

import java.security.MessageDigest
import java.util.Locale

import org.apache.spark.SPARK_VERSION_SHORT
import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.catalyst.plans.logical.{LocalRelation, LogicalPlan}
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types.{BinaryType, StringType}

import lbfspark.plugin.filters.Keys
import lbfspark.plugin.graph.{Names, Safety, Scans}
import lbfspark.plugin.reasons._

/**
 * A key that an index can hold: a table's column, which Spark may pad if it is a CHAR; or what is
 * `computed` from one, which is a struct's field or a function that is listed here.
 */
case class IndexKey(column: Attribute, padding: Option[Int], computed: Option[Expression] = None) {
  def name: String = computed.fold(column.name)(key => Names.keys(Seq(key), LocalRelation()))

  /** Equal for two keys only if each file gives both the same values. */
  def reading(format: TableFormat, table: LogicalPlan): Either[Reason, String] = {
    // Spark leaves out of a struct the fields that a query doesn't use.
    val field = computed.flatMap(_.collectFirst { case field: GetStructField => field })
    val stored = field.fold(column)(leaf => column.withDataType(leaf.dataType))
    val kind = computed.getOrElse(column).dataType
    if (!Keys.supports(kind)) Left(UnsupportedKey(name, kind.simpleString))
    else if (field.nonEmpty && !format.skipsByFields(table)) Left(NestedKey())
    else
      format.reading(table, stored).map { facts =>
        val steps = computed.flatMap(IndexKey.spelling).toSeq
        Digest.of(stored.dataType.catalogString +: padding.mkString +: facts ++: steps)
      }
  }
}

object IndexKey {

  /** Widening an integer and normalising a float change no key's encoding. */
  def of(table: LogicalPlan, key: Expression): Option[IndexKey] = key match {
    case KnownFloatingPointNormalized(NormalizeNaNAndZero(inner)) => of(table, inner)
    case cast: Cast if Safety.widens(cast.child.dataType, cast.dataType) => of(table, cast.child)
    case Scans.Padded(text: Attribute, width) => of(table, text).map(_.copy(padding = Some(width)))
    case column: Attribute => Scans.storedColumn(table, column).map(IndexKey(_, None))
    case _ =>
      for (_ <- spelling(key); column <- Scans.storedColumn(table, key.references.head))
        yield IndexKey(column, None, Some(key.transformUp { case _: Attribute => column }))
  }

  /**
   * All that decides the values of a key that is computed from one column. None for any function
   * but these, which can't fail and give the same value in every job.
   */
  private def spelling(key: Expression): Option[String] = {
    def call(name: String, argument: Expression, facts: Any*) =
      spelling(argument).map(inner => (inner +: facts).mkString(s"$name(", ", ", ")"))
    key match {
      case _: Attribute => Some("column")
      case field: GetStructField =>
        val stored = field.childSchema(field.ordinal)
        call("field", field.child, stored.name).filter(_ => FooterTable.isReadByName(stored))
      case _ if key.children.exists(_.dataType.catalogString.contains(" collate ")) => None
      case Lower(text) => call("lower", text, caseRules)
      case Upper(text) => call("upper", text, caseRules)
      case StringTrim(text, None) => call("trim", text)
      case Md5(bytes) => call("md5", bytes)
      case Sha1(bytes) => call("sha1", bytes)
      case cast: Cast if cast.child.dataType == StringType && cast.dataType == BinaryType =>
        call("bytes", cast.child)
      case _ => None
    }
  }

  /** Beyond ASCII, a letter's other case comes from the tables of ICU or of the JDK. */
  private def caseRules: String = Seq(
    SPARK_VERSION_SHORT.split('.').take(2).mkString("."),
    System.getProperty("java.specification.version"),
    Locale.getDefault.getLanguage,
    SQLConf.get.getConfString("spark.sql.icu.caseMappings.enabled", "true")
  ).mkString(" ")
}

object Digest {

  /** 96 bits of SHA-256, in hexadecimal. Indexes store these, so the spelling must not change. */
  def of(parts: Seq[String]): String = {
    val text = parts.map(part => s"${part.length}:$part").mkString
    val hash = MessageDigest.getInstance("SHA-256").digest(text.getBytes("UTF-8"))
    new java.math.BigInteger(1.toByte +: hash.take(12)).toString(16).drop(1)
  }
}
