package lbfspark.plugin.formats

import java.io.{File, FileNotFoundException}
import java.nio.file.Files
import java.nio.file.attribute.FileTime

import scala.util.Try

import org.apache.hadoop.fs.{EtagSource, FileStatus, Path}
import org.apache.spark.sql.catalyst.util.CaseInsensitiveMap
import org.apache.spark.sql.execution.datasources.HadoopFsRelation
import org.apache.spark.sql.lbf.Internals

import lbfspark.plugin.shims.Reflection

/**
 * The one way to know a file. Its size and time are not enough, since `tar`, `cp -p` and `distcp`
 * keep both. The `mark` is what the store offers beyond them, and no copy keeps it: the inode and
 * change time on a local disk, the file id on HDFS, or an object's ETag.
 */
case class FileStamp(bytes: Long, modified: Long, mark: Option[FileStamp.Mark]) {

  /**
   * A file that changes twice within one tick of the disk's clock keeps its change time. After this
   * instant, any change shows.
   */
  def settlesAt: Long = mark match {
    case Some(FileStamp.OnDisk(_, changed)) => changed + (if (changed % 1000 == 0) 2000 else 30)
    case _ => 0
  }
}

object FileStamp {
  sealed abstract class Mark(val text: String) extends Serializable
  case class OnDisk(inode: Long, changed: Long) extends Mark(s"inode $inode changed $changed")
  case class OnHdfs(fileId: Long) extends Mark(s"file $fileId")
  case class ETag(tag: String) extends Mark(tag)

  /** A reader's option, which says that the table's listing has just been made. */
  val JustListed = "lbf.justlisted"

  val OptionsThatPickFiles: Set[String] = Set("pathglobfilter", "modifiedbefore", "modifiedafter")
  private val Threads = 16
  private val WorthAListing = 100 // Files of one folder

  def of(status: FileStatus): FileStamp =
    onDisk(status.getPath).getOrElse(
      FileStamp(status.getLen, status.getModificationTime, markOf(status)))

  /**
   * Spark's listing may be an old one, so the store is asked again. A folder is listed only if the
   * table is much of it: a query that names or picks its files may read one of 60,000. A file that
   * is gone is left out.
   */
  def now(table: HadoopFsRelation, listed: Seq[FileStatus]): Map[Path, FileStamp] = {
    val options = CaseInsensitiveMap(table.options)
    val (local, remote) = listed.partition(file => isLocal(file.getPath))
    val (current, old) =
      remote.partition(file => options.contains(JustListed) && markOf(file).nonEmpty)
    lazy val conf = table.sparkSession.sessionState.newHadoopConfWithOptions(table.options)
    val (picksFiles, named) =
      (OptionsThatPickFiles.exists(options.contains), table.location.rootPaths.toSet)
    val places = old.map(_.getPath).groupBy(_.getParent).toSeq.flatMap { case (folder, files) =>
      if (files.size < WorthAListing && (picksFiles || files.exists(named))) files else Seq(folder)
    }
    val asked =
      Internals.inParallel(places.toVector.map(at => at -> at.getFileSystem(conf)), Threads) {
        case (place, system) =>
          try system.listStatus(place).toSeq
          catch { case _: FileNotFoundException => Nil }
      }
    val onDisks = for (file <- local; stamp <- onDisk(file.getPath)) yield file.getPath -> stamp
    (onDisks ++ (current ++ asked.flatten).map(file => file.getPath -> of(file))).toMap
  }

  private def isLocal(file: Path) = file.toUri.getScheme == "file"

  private def onDisk(file: Path): Option[FileStamp] =
    if (!isLocal(file)) None
    else
      Try {
        val wanted = "unix:size,lastModifiedTime,ino,ctime"
        val facts = Files.readAttributes(new File(file.toUri.getPath).toPath, wanted)
        def number(name: String) = facts.get(name).asInstanceOf[Long]
        def millis(name: String) = facts.get(name).asInstanceOf[FileTime].toMillis
        val mark = OnDisk(number("ino"), millis("ctime"))
        FileStamp(number("size"), millis("lastModifiedTime"), Some(mark))
      }.toOption

  private def markOf(status: FileStatus): Option[Mark] = status match {
    case tagged: EtagSource => Option(tagged.getEtag).filter(_.nonEmpty).map(ETag)
    case _ if status.getClass.getName.startsWith("org.apache.hadoop.hdfs.protocol.") =>
      Some(Reflection.call(status, "getFileId").asInstanceOf[Long]).filter(_ > 0).map(OnHdfs)
    case _ => None
  }
}
