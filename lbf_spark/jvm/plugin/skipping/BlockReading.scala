package lbfspark.plugin.skipping

import org.apache.hadoop.conf.Configuration
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.execution.datasources.PartitionedFile
import org.apache.spark.sql.sources.Filter
import org.apache.spark.sql.types.StructType

import lbfspark.plugin.indexes.WantedRows

/** A row group or a stripe. A reader takes it if its split starts at or before `offset`. */
case class RowGroup(firstRow: Long, rows: Long, offset: Long, bytes: Long)

/** How one format reads only some of a file's rows. */
trait PartReader extends Serializable {

  /** Those that a reader of this split takes, in order. */
  def groupsOf(split: PartitionedFile, conf: Configuration): Seq[RowGroup]

  /**
   * Makes Spark's reader, which has given no row yet, pass over unwanted pages. False if it can't.
   */
  def narrow(opened: Iterator[InternalRow], wanted: WantedRows, metrics: SkipMetrics): Boolean =
    false
}

/**
 * For each file of which an index rules out some rows, the others. It is filled as files are
 * listed.
 */
case class BlockReading(
    parts: PartReader,
    wanted: Seq[scala.collection.Map[String, WantedRows]],
    metrics: SkipMetrics)

/** Reads through a `BlockReader`. */
trait BlockReadingFormat extends WrappingFileFormat {
  protected def reading: BlockReading

  override def buildReaderWithPartitionValues(
      session: SparkSession,
      data: StructType,
      partitions: StructType,
      required: StructType,
      filters: Seq[Filter],
      options: Map[String, String],
      conf: Configuration): PartitionedFile => Iterator[InternalRow] = {
    val read = inner
      .buildReaderWithPartitionValues(session, data, partitions, required, filters, options, conf)
    new BlockReader(read, reading, new ShippedSettings(session, conf))
  }
}

/** Spark's reader does all the decoding, and numbers the rows as it does in a whole file. */
private final class BlockReader(
    read: PartitionedFile => Iterator[InternalRow],
    reading: BlockReading,
    settings: ShippedSettings)
    extends (PartitionedFile => Iterator[InternalRow])
    with Serializable {
  import reading.{metrics, parts}

  override def apply(split: PartitionedFile): Iterator[InternalRow] =
    reading.wanted.flatMap(_.get(split.toPath.toString)).sortBy(_.count).headOption match {
      case None => read(split)
      case Some(wanted) =>
        val opened = read(split)
        def close() = OpenedFile.close(opened)
        try
          if ((opened eq Iterator.empty) || parts.narrow(opened, wanted, metrics)) opened
          else {
            val fewer = withoutOuterGroups(split, wanted)
            if (fewer.contains(split)) opened
            else {
              close()
              fewer.fold(Iterator[InternalRow]())(read)
            }
          }
        catch {
          case SkipFailure(error) if !SkipFailure.isOfTheStorage(error) =>
            close()
            SkipFailure.warn(metrics, error)
            read(split)
          case error: Throwable => close(); throw error
        }
    }

  /** The split from its first wanted group to its last. None if it has no such group. */
  private def withoutOuterGroups(split: PartitionedFile, wanted: WantedRows) = {
    val all = parts.groupsOf(split, settings.conf)
    def isUnwanted(group: RowGroup) = wanted.within(group.firstRow, group.rows).isEmpty
    val kept = all.dropWhile(isUnwanted).reverse.dropWhile(isUnwanted).reverse
    val narrowed = kept.headOption.map { first =>
      if (kept == all) split
      else
        split.copy(start = first.offset, length = kept.last.offset + kept.last.bytes - first.offset)
    }
    // Some writers record offsets by which a reader would take other groups.
    if (narrowed.exists(part => part != split && parts.groupsOf(part, settings.conf) != kept))
      Some(split)
    else {
      for (group <- all.diff(kept)) metrics.countRows(group.rows, group.rows, group.bytes)
      narrowed
    }
  }
}
