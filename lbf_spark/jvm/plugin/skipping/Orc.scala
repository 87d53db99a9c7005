package lbfspark.plugin.skipping

import java.nio.charset.StandardCharsets.UTF_8

import scala.collection.mutable

import org.apache.hadoop.conf.Configuration
import org.apache.orc._
import org.apache.orc.TypeDescription.Category
import org.apache.spark.sql.execution.datasources.{FileFormat, PartitionedFile}
import org.apache.spark.sql.execution.datasources.orc.OrcFileFormat
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Span

/**
 * Holds the keys against stripes, and leaves the row groups in them to ORC's reader. ORC converts
 * nearly any stored type to the one asked for, but compares a range with what is stored, so a file
 * is skipped in only if its type is listed here.
 */
private[skipping] object Orc extends Footers {
  private val MostRanges = 128

  // Not timestamps, which are stored as local times, so that two instants of a repeated hour look
  // alike. Not decimals, whose statistics some writers round.
  private val StoredTypes = Map[DataType, Category](
    ShortType -> Category.SHORT,
    IntegerType -> Category.INT,
    LongType -> Category.LONG,
    DateType -> Category.DATE,
    StringType -> Category.STRING)

  override def format: Class[_ <: FileFormat] = classOf[OrcFileFormat]

  override def compares(kind: DataType): Boolean = StoredTypes.contains(kind)

  override def survey(split: PartitionedFile, conf: Configuration, wanted: Seq[Wanted]): Survey = {
    val file = OrcFile.createReader(split.toPath, OrcFile.readerOptions(conf))
    try {
      val all = file.getStripes
      val own = (0 until all.size).filter { at =>
        all.get(at).getOffset >= split.start && all.get(at).getOffset < split.start + split.length
      }
      val (schema, statistics) = (file.getSchema, file.getStripeStatistics)
      val isByName = !conf.getBoolean("orc.force.positional.evolution", false)
      val findings = for {
        column <- wanted if isByName && statistics.size == all.size && isOrderedAsSpark(column)
        stored <- Some(schema.getFieldNames.indexOf(column.name))
          .filter(_ >= 0)
          .map(schema.getChildren.get)
        if stored.getCategory == StoredTypes(column.kind) && file.getWriterVersion.includes(
          OrcFile.WriterVersion.HIVE_8732)
        extents = own.flatMap(at =>
          extentOf(statistics.get(at).getColumnStatistics()(stored.getId)))
        if extents.size == own.size
      } yield finding(column, extents)
      Survey(own.map(all.get(_).getLength), findings)
    } finally file.close()
  }

  /**
   * ORC keeps text in the order of its bytes, but compares it as Java's, which agrees for ASCII.
   */
  private def isOrderedAsSpark(wanted: Wanted) = wanted.kind != StringType ||
    wanted.domain.spans.forall(span =>
      Seq(span.low, span.high).forall(_.asInstanceOf[Array[Byte]].forall(_ >= 0)))

  private def extentOf(known: ColumnStatistics): Option[Extent] =
    if (known.getNumberOfValues == 0) Some(Extent(None, hasNulls = true))
    else
      Some(known)
        .collect {
          case number: IntegerColumnStatistics => Span(number.getMinimum, number.getMaximum)
          case day: DateColumnStatistics => Span(day.getMinimumDayOfEpoch, day.getMaximumDayOfEpoch)
          case text: StringColumnStatistics
              if Seq(text.getMinimum, text.getMaximum).forall(each =>
                each != null && !each.contains(0xfffd.toChar)) =>
            Span(text.getMinimum.getBytes(UTF_8), text.getMaximum.getBytes(UTF_8))
        }
        .filter(span => Span.order.lteq(span.low, span.high))
        .map(span => Extent(Some(span), known.hasNull))

  private def finding(wanted: Wanted, stripes: Seq[Extent]): Finding = {
    wanted.noteDisorder(stripes)
    val met = mutable.BitSet()
    for (values <- Span.union(stripes.flatMap(_.values))) met ++= wanted.domain.meeting(values)
    val offer = Offer.of(wanted, Span.coarsened(met.toVector.map(wanted.domain(_)), MostRanges))
    Finding(stripes.map(stripe => if (wanted.meets(stripe)) 0.0 else 1.0), offer.map(_.inNoGap))
  }
}
