package lbfspark.plugin.formats

import java.security.MessageDigest

import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan

import lbfspark.plugin.filters.Keys
import lbfspark.plugin.graph.Scans
import lbfspark.plugin.reasons._

/** A key that an index can hold: a table's column, which Spark may pad if it is a CHAR. */
case class IndexKey(column: Attribute, padding: Option[Int]) {

  /** Equal for two keys only if each file gives both the same values. */
  def reading(format: TableFormat, table: LogicalPlan): Either[Reason, String] =
    if (!Keys.supports(column.dataType))
      Left(UnsupportedKey(column.name, column.dataType.simpleString))
    else
      format
        .reading(table, column)
        .map(facts => Digest.of(column.dataType.catalogString +: padding.mkString +: facts))
}

object IndexKey {

  /** Widening an integer and normalising a float change no key's encoding. */
  def of(table: LogicalPlan, key: Expression): Option[IndexKey] = key match {
    case KnownFloatingPointNormalized(NormalizeNaNAndZero(inner)) => of(table, inner)
    case Scans.Padded(text: Attribute, width) => of(table, text).map(_.copy(padding = Some(width)))
    case _ => Scans.storedColumn(table, key).map(IndexKey(_, None))
  }
}

object Digest {

  /** 96 bits of SHA-256, in hexadecimal. Indexes store these, so the spelling must not change. */
  def of(parts: Seq[String]): String = {
    val text = parts.map(part => s"${part.length}:$part").mkString
    val hash = MessageDigest.getInstance("SHA-256").digest(text.getBytes("UTF-8"))
    new java.math.BigInteger(1.toByte +: hash.take(12)).toString(16).drop(1)
  }
}
