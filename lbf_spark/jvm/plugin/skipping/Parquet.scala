package lbfspark.plugin.skipping

import java.nio.{ByteBuffer, ByteOrder}

import scala.util.Try

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.FileStatus
import org.apache.parquet.HadoopReadOptions
import org.apache.parquet.hadoop.ParquetFileReader
import org.apache.parquet.hadoop.metadata.ColumnChunkMetaData
import org.apache.parquet.hadoop.util.HadoopInputFile
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.execution.datasources.HadoopFsRelation
import org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat
import org.apache.spark.sql.types._

/**
 * Spark's Parquet reader skips row groups and pages by a pushed range. It uses the range on a file
 * only where the stored type fits the range's own, so a file of another type is read whole.
 */
private[skipping] object Parquet {
  // Not short or byte: Spark reads a stored 65,537 as the short 1.
  private val ReadTypes = Set[DataType](IntegerType, LongType, DateType, TimestampType)
  private val WorthALook = 8L << 20
  private val MostPagesRead = 0.8

  def compares(files: HadoopFsRelation, column: Attribute): Boolean =
    files.fileFormat.getClass == classOf[ParquetFileFormat] && ReadTypes(column.dataType)

  /**
   * A pushed range slows a scan even when it skips nothing, so look at two files first. False if
   * not known.
   */
  def skipsLittle(files: HadoopFsRelation, column: String, spans: Seq[(Long, Long)]): Boolean =
    files.fileFormat.isInstanceOf[ParquetFileFormat] && files.sizeInBytes > WorthALook && Try {
      val all = files.location.listFiles(Nil, Nil).flatMap(_.files).map(_.fileStatus)
      val conf = files.sparkSession.sessionState.newHadoopConfWithOptions(files.options)
      val pages = Seq(all.minBy(_.getPath.toString), all.maxBy(_.getPath.toString)).distinct
        .flatMap(pageBounds(_, conf, column))
      pages.count { case (low, high) =>
        spans.exists(span => span._1 <= high && low <= span._2)
      } > MostPagesRead * pages.size
    }.getOrElse(false)

  /** Of the first and the last row group. One that has no page index counts as one page. */
  private def pageBounds(
      file: FileStatus,
      conf: Configuration,
      column: String): Seq[(Long, Long)] = {
    val reader = ParquetFileReader.open(
      HadoopInputFile.fromStatus(file, conf),
      HadoopReadOptions.builder(conf).build())
    def bounds(chunk: ColumnChunkMetaData) = Option(reader.readColumnIndex(chunk)) match {
      case Some(index) =>
        val (isNull, lows, highs) = (index.getNullPages, index.getMinValues, index.getMaxValues)
        (0 until isNull.size)
          .filterNot(isNull.get(_))
          .map(page => (number(lows.get(page)), number(highs.get(page))))
      case None =>
        Seq(
          (
            number(ByteBuffer.wrap(chunk.getStatistics.getMinBytes)),
            number(ByteBuffer.wrap(chunk.getStatistics.getMaxBytes))))
    }
    try {
      val groups = reader.getFooter.getBlocks
      Seq(0, groups.size - 1).distinct.map(groups.get(_).getColumns).flatMap { chunks =>
        (0 until chunks.size)
          .map(chunks.get)
          .filter(_.getPath.toDotString == column)
          .flatMap(bounds)
      }
    } finally reader.close()
  }

  private def number(stored: ByteBuffer): Long = {
    val bytes = stored.duplicate().order(ByteOrder.LITTLE_ENDIAN)
    if (bytes.remaining == Integer.BYTES) bytes.getInt else bytes.getLong
  }
}
