package lbfspark.plugin.skipping

import java.math.BigInteger
import java.nio.{ByteBuffer, ByteOrder}

import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.SparkPlan
import org.apache.spark.sql.execution.datasources.v2.{BatchScanExec, DataSourceV2ScanRelation}

import lbfspark.plugin.filters.Span
import lbfspark.plugin.graph.Scans
import lbfspark.plugin.shims.IcebergScan

/**
 * Drops the planned files whose bounds in the manifests hold no key. Bounds are facts about a file
 * that never changes, so they are true in any snapshot. The planned scan stays as it is, and so a
 * write checks for conflicts by the same snapshot and predicate.
 */
private[skipping] object Iceberg {
  // Not uuid, which Spark reads as text, or nanoseconds.
  private val StoredTypes = "int|long|date|timestamp|timestamptz|string|decimal.*"
  // An imported file's bounds can be in the wrong unit, and then lie outside these years.
  private val PlausibleTimes = Span(3652 * Wanted.MicrosPerDay, 2932896 * Wanted.MicrosPerDay)

  def compares(scan: LogicalPlan, column: Attribute): Boolean = Scans.leaf(scan).exists {
    case table: DataSourceV2ScanRelation =>
      // A join by stored partitions needs each of them.
      table.keyGroupedPartitioning.isEmpty &&
      new IcebergScan(table.scan).column(column.name).exists(_.kind.matches(StoredTypes))
    case _ => false
  }

  def narrowed(planned: BatchScanExec, all: Seq[Wanted], skipped: Skipped): Option[SparkPlan] = {
    val scan = new IcebergScan(planned.scan)
    val wanted = all.filter(_.isComparable).map(each => each -> scan.column(each.name).get)
    val extents =
      scan.describeFiles(file => file.path -> wanted.map(each => extentOf(file, each._2))).toMap
    for (((each, _), at) <- wanted.zipWithIndex)
      each.noteDisorder(extents.values.flatMap(_(at)).toVector)
    def isWanted(file: IcebergScan.File) = extents.get(file.path).forall {
      _.zip(wanted).forall { case (extent, (each, _)) => extent.forall(each.meets) }
    }
    val dropped = scan.files.filterNot(isWanted)
    skipped.seen.set(scan.files.map(_.bytes).sum)
    skipped.files += dropped.size
    skipped.bytes += dropped.map(_.bytes).sum
    Some(dropped).filter(_.nonEmpty).map(_ => planned.copy(scan = scan.keeping(isWanted)))
  }

  private def extentOf(file: IcebergScan.File, column: IcebergScan.Column): Option[Extent] = for {
    low <- file.lowest(column).map(value(_, column.kind))
    high <- file.highest(column).map(value(_, column.kind))
    if !column.kind.startsWith("timestamp") ||
      file.isParquet && Seq(low, high).forall(time => PlausibleTimes.meets(Span(time, time)))
  } yield Extent(Some(Span(low, high)), file.mayHaveNulls(column))

  /** A column that was widened keeps its old bounds, so a number goes by its length. */
  private def value(bound: ByteBuffer, kind: String): Any = {
    val bytes = new Array[Byte](bound.remaining)
    bound.duplicate().get(bytes)
    def numbers = ByteBuffer.wrap(bytes).order(ByteOrder.LITTLE_ENDIAN)
    if (kind == "string") bytes
    else if (kind.startsWith("decimal")) Span.clamped(new BigInteger(bytes))
    else if (bytes.length == Integer.BYTES) numbers.getInt.toLong
    else numbers.getLong
  }
}
