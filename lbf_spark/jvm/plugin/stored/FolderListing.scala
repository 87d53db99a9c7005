package lbfspark.plugin.stored

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.{FileStatus, Path}
import org.apache.spark.sql.SparkSession

import lbfspark.plugin.indexes.IndexStorage

/** What one query sees in `spark.lbf.filters`. Nothing is listed until it is asked for. */
final class FolderListing(val location: String) {
  private val KeysOfOneRequest = 1000

  lazy val hadoop: Configuration = SparkSession.active.sessionState.newHadoopConf()
  private lazy val system = IndexStorage.fileSystem(new Path(location), hadoop)
  // A bucket's name alone has an empty path, which is not the parent of its objects.
  private lazy val root = system.makeQualified(new Path(location + "/"))

  /** S3 lists a whole tree in one request, if it is small. That saves a round trip. */
  private lazy val tree: Option[Vector[FileStatus]] =
    if (!system.getClass.getName.endsWith(".S3AFileSystem")) None
    else {
      val found = system.listFiles(root, true)
      val first = Iterator.continually(found).takeWhile(_.hasNext).map(_.next(): FileStatus)
      Some(first.take(KeysOfOneRequest).toVector).filter(_.size < KeysOfOneRequest)
    }

  private lazy val entries = tree.getOrElse(system.listStatus(root).toVector)

  def files: Seq[FileStatus] = entries.filter(each => each.isFile && each.getPath.getParent == root)

  def folders: Seq[Path] = entries
    .map(each => if (each.isDirectory) each.getPath else each.getPath.getParent)
    .distinct
    .filter(_.getParent == root)

  def filesIn(folder: Path): Seq[FileStatus] =
    tree.fold(system.listStatus(folder).toVector)(_.filter(_.getPath.getParent == folder))
}
