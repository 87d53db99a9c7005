package lbfspark.plugin.formats

import java.io.InputStream

import org.apache.hadoop.fs.Path
import org.apache.orc.OrcFile
import org.apache.parquet.hadoop.ParquetFileReader
import org.apache.parquet.io.{DelegatingSeekableInputStream, InputFile, SeekableInputStream}
import org.apache.spark.SparkContext

import lbfspark.plugin.shims.Reflection.call

/**
 * An imported file has no field ids. A table property then says which column is which, and
 * Iceberg's two readers can differ on its values. Only the footer tells: PyIceberg's imports look
 * like any file.
 */
private object IcebergFooters {
  def haveFieldIds(io: AnyRef, file: AnyRef): Boolean = {
    val path = call(file, "path").toString
    call(file, "format").toString match {
      case "PARQUET" =>
        val bytes = call(file, "fileSizeInBytes").asInstanceOf[Long]
        val reader = ParquetFileReader.open(new ThroughIceberg(io, path, bytes))
        try reader.getFileMetaData.getSchema.getFields.stream.allMatch(_.getId != null)
        finally reader.close()
      case "ORC" =>
        val options = OrcFile.readerOptions(SparkContext.getOrCreate().hadoopConfiguration)
        val reader = OrcFile.createReader(new Path(path), options)
        try reader.getSchema.getChildren.stream.allMatch(_.getAttributeValue("iceberg.id") != null)
        finally reader.close()
      case _ => false
    }
  }

  /** The table's own client may reach a store that Hadoop doesn't. */
  private final class ThroughIceberg(io: AnyRef, path: String, bytes: Long) extends InputFile {
    override def getLength: Long = bytes

    override def newStream(): SeekableInputStream = {
      val file = io.getClass.getMethod("newInputFile", classOf[String]).invoke(io, path)
      val stream = call(file, "newStream")
      new DelegatingSeekableInputStream(stream.asInstanceOf[InputStream]) {
        override def getPos: Long = call(stream, "getPos").asInstanceOf[Long]
        override def seek(position: Long): Unit = call(stream, "seek", Long.box(position))
      }
    }
  }
}
