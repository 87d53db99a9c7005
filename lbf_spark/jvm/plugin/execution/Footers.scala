package lbfspark.plugin.execution

import scala.util.Try

import org.apache.hadoop.fs.Path
import org.apache.parquet.hadoop.ParquetFileReader
import org.apache.parquet.hadoop.util.HadoopInputFile
import org.apache.spark.sql.execution.datasources.HadoopFsRelation

/** A pushed predicate slows a scan even when it skips nothing, so look at two files first. */
object Footers {
  private val WorthALook = 32L << 20

  /** False if that is not known. */
  def lieWithin(files: HadoopFsRelation, column: String, spans: Seq[(Long, Long)]): Boolean =
    files.sizeInBytes > WorthALook && Try {
      val paths = files.location.listFiles(Nil, Nil).flatMap(_.files).map(_.getPath).sortBy(_.toString)
      Seq(paths.head, paths.last).distinct.map(bounds(files, _, column)).forall { case (low, high) =>
        spans.map(span => (span._2.toDouble.min(high) - span._1.toDouble.max(low)).max(0)).sum > 0.9 * (high - low)
      }
    }.getOrElse(false)

  private def bounds(files: HadoopFsRelation, path: Path, column: String): (Double, Double) = {
    val conf = files.sparkSession.sessionState.newHadoopConfWithOptions(files.options)
    val reader = ParquetFileReader.open(HadoopInputFile.fromPath(path, conf))
    try {
      val groups = reader.getFooter.getBlocks
      val at =
        (0 until groups.get(0).getColumns.size).find(groups.get(0).getColumns.get(_).getPath.toDotString == column).get
      val ends = (0 until groups.size).map(groups.get(_).getColumns.get(at).getStatistics).flatMap { statistics =>
        Seq[Any](statistics.genericGetMin, statistics.genericGetMax).map(_.asInstanceOf[Number].doubleValue)
      }
      (ends.min, ends.max)
    } finally reader.close()
  }
}
