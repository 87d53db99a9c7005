package lbfspark.plugin.planning

import org.apache.spark.SPARK_VERSION
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression}
import org.apache.spark.sql.internal.SQLConf

import lbfspark.plugin.execution.SkipColumn
import lbfspark.plugin.filters.Keys
import lbfspark.plugin.formats.{FooterTable, TableFormat}
import lbfspark.plugin.graph.{Edge, Ranges, Scans}
import lbfspark.plugin.reasons._

/**
 * The columns by which an edge's probe side may leave data unread, and why not by the key's others.
 * A probe side that is no scan of a known format has neither.
 */
final class SkipColumns(edge: Edge) {
  private val (scan, keys) = (edge.probe.node, edge.probeKeys)

  // A key with a NULL in it is not gathered, so its other columns are in no domain.
  val keepsNulls: Boolean =
    !(edge.dropsNulls && edge.toleratesPartialKeys || keys.forall(Scans.isNeverNull(scan, _)))

  private lazy val decisions: Seq[Either[Reason, SkipColumn]] = for {
    format <- TableFormat.of(scan).toSeq if Scans.isPlainScan(scan)
    (key, position) <- keys.zipWithIndex if !(edge.toleratesPartialKeys && Ranges.needsARange(key))
  } yield whyNotByThisKey(format).toLeft(key).flatMap(decide(format, _, position))

  lazy val allowed: Seq[SkipColumn] = decisions.flatMap(_.toOption)
  lazy val refusals: Seq[Reason] = decisions.flatMap(_.swap.toOption).distinct

  def areLeftToTasks: Boolean = allowed.forall(each =>
    Scans
      .storedField(table, keys(each.position))
      .exists(stored => each.format.skipsInTasks(table, stored.references.head)))

  private def table = Scans.leaf(scan).get

  private def whyNotByThisKey(format: TableFormat): Option[Reason] = {
    // A scan skips only some of a key's rows. The probe of one integer can drop just the rest.
    val bearsPartialKeys = edge.toleratesPartialKeys || Keys.areOneInteger(keys.map(_.dataType))
    SkipColumns.whyNotAtAll(format).orElse {
      if (!bearsPartialKeys) Some(KeyNeedsAllItsRows())
      else Some(NullsInCompositeKey()).filter(_ => keepsNulls && keys.size > 1)
    }
  }

  private def whyNotStored(key: Expression): Reason = key match {
    case Scans.Padded(column: Attribute, width) => UncomparedType(column.name, s"char($width)")
    case _ => ComputedKey()
  }

  private def decide(format: TableFormat, key: Expression, position: Int) =
    Scans.storedField(table, key).toRight(whyNotStored(key)).flatMap { stored =>
      val (column, fields) = (stored.references.head, Scans.fieldsTo(stored))
      if (fields.nonEmpty && !format.skipsByFields(table)) Left(NestedKey())
      else if (!fields.forall(FooterTable.isReadByName)) Left(NotAStoredColumn(fields.last.name))
      else
        format
          .whyNotSkipped(table, column.withDataType(stored.dataType))
          .toLeft(SkipColumn(format, position, keepsNulls))
    }
}

object SkipColumns {
  def whyNotAtAll(format: TableFormat): Option[Reason] = {
    val settings = new Settings(SQLConf.get)
    val (major, minor) = format.newestSpark
    val untested = (SPARK_VERSION +: settings.assumedSpark.toSeq).find { version =>
      val line = version.split("[.-]").take(2).map(_.toInt)
      line(0) > major || line(0) == major && line(1) > minor
    }
    if (!settings.skip) Some(SkippingOff()) else untested.map(UntestedSpark(_, s"$major.$minor"))
  }
}
