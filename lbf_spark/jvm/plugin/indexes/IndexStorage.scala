package lbfspark.plugin.indexes

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.{FileStatus, FileSystem, LocalFileSystem, Path}
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.Row
import org.apache.spark.util.SerializableConfiguration

/** An index's files, on any store that Hadoop reaches. Python's workers have no such client. */
object IndexStorage {

  /** MACs guard an index. Hadoop's local checksums would add a file to each, and move bad ones. */
  def fileSystem(path: Path, hadoop: Configuration): FileSystem = path.getFileSystem(hadoop) match {
    case local: LocalFileSystem => local.getRawFileSystem
    case other => other
  }

  /** Given the file's status, an object store answers in one request, for these bytes alone. */
  def read(system: FileSystem, file: FileStatus, from: Long, until: Long): Array[Byte] = {
    val stream = system
      .openFile(file.getPath)
      .withFileStatus(file)
      .opt("fs.option.openfile.read.policy", "random")
      .opt("fs.s3a.experimental.input.fadvise", "random") // Before Hadoop 3.3.5
      .build()
      .get()
    val data = new Array[Byte](Math.toIntExact(until - from))
    try stream.readFully(from, data)
    finally stream.close()
    data
  }

  /** A line for each file: its size, a space and its name. */
  def list(folder: String, hadoop: Configuration): String = {
    val (path, system) = (new Path(folder), fileSystem(new Path(folder), hadoop))
    val files = if (system.exists(path)) system.listStatus(path).toSeq else Nil
    files.map(file => s"${file.getLen} ${file.getPath.getName}").mkString("\n")
  }

  /**
   * Each row is a note, a name and a file's bytes; or a note alone. Every attempt of a task must
   * use new names. Gives the notes, one to a line.
   */
  def write(rows: RDD[Row], folder: String, hadoop: Configuration): String = {
    val conf = rows.context.broadcast(new SerializableConfiguration(hadoop))
    val notes = rows.map { row =>
      if (!row.isNullAt(1)) {
        val path = new Path(folder, row.getString(1))
        val stream = fileSystem(path, conf.value.value).create(path)
        try stream.write(row.getAs[Array[Byte]](2))
        finally stream.close()
      }
      row.getString(0)
    }
    notes.collect().mkString("\n")
  }
}
