package lbfspark.plugin.stored

import scala.collection.concurrent.TrieMap
import scala.collection.mutable
import scala.util.{Failure, Success, Try}

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.{FileStatus, Path}

import lbfspark.plugin.formats.{Digest, FileStamp}
import lbfspark.plugin.indexes.{IndexStorage, Manifest, TableIndex}
import lbfspark.plugin.reasons._

/**
 * The indexes in `spark.lbf.filters`, as one query sees them. An index's name says which table it
 * is of, so a query opens no other. A wrong match loses no row, since an index knows its own files.
 */
final class IndexFolder(listing: FolderListing, secrets: String) {
  def hadoop: Configuration = listing.hadoop

  private lazy val folders = Try(listing.folders)
    .getOrElse(Nil)
    .filter(_.getName.endsWith(IndexFolder.Suffix))
    .sortBy(_.getName)
  private val opened = mutable.Map[Path, Option[Either[Reason, TableIndex]]]()

  /** Those of the tables that are stored at or above these roots. */
  def of(roots: => Seq[Path]): Seq[Either[Reason, TableIndex]] = {
    lazy val endings = roots
      .flatMap(Iterator.iterate(_)(_.getParent).takeWhile(_ != null))
      .distinct
      .map(IndexFolder.ending)
    folders
      .filter(folder => endings.exists(folder.getName.endsWith))
      .flatMap(folder => opened.getOrElseUpdate(folder, open(folder)))
  }

  /** None while its first build is under way. */
  private def open(folder: Path): Option[Either[Reason, TableIndex]] =
    Try(listing.filesIn(folder).partition(_.getPath.getName.endsWith(".manifest"))) match {
      case Failure(error) => Some(Left(IndexUnreadable(folder.getName, TableIndex.gist(error))))
      case Success((manifests, _)) if manifests.isEmpty => None
      case Success((manifests, parts)) =>
        val newest = manifests.maxBy(_.getPath.getName)
        val file = IndexFolder.known.get(folder).filter(_.is(newest, parts))
        IndexFolder.known(folder) = file.getOrElse(new ManifestFile(newest, parts))
        Some(IndexFolder.known(folder).open(hadoop, secrets))
    }
}

object IndexFolder {
  private val Suffix = ".index"
  private val known = TrieMap[Path, ManifestFile]()

  /** How the names of a table's indexes end. */
  def ending(root: Path): String = {
    val uri = root.toUri
    val place = Seq(Option(uri.getAuthority).getOrElse(""), uri.getPath.stripSuffix("/"))
    s".${Digest.of(place).take(8)}$Suffix"
  }
}

/** One version of one manifest, which is read once. */
private final class ManifestFile(status: FileStatus, parts: Seq[FileStatus]) {
  private val folder = status.getPath.getParent
  private var verified: Option[(Seq[Seq[Byte]], TableIndex)] = None

  private val stamp = FileStamp.of(status)

  /** Parts are opened by their statuses, so those must be current too. */
  def is(other: FileStatus, itsParts: Seq[FileStatus]): Boolean = {
    def facts(files: Seq[FileStatus]) =
      files.map(file => (file.getPath, file.getLen, file.getModificationTime)).toSet
    other.getPath == status.getPath && FileStamp.of(other) == stamp &&
    facts(itsParts) == facts(parts)
  }

  def open(hadoop: Configuration, references: String): Either[Reason, TableIndex] = synchronized {
    Try(DriverSecrets.readAll(references, hadoop)).toEither.left
      .map[Reason](error => IndexSecretUnreadable(folder.getName, TableIndex.gist(error)))
      .flatMap(secrets =>
        verified.filter(_._1 == secrets.map(_.toSeq)).map(known => Right(known._2)).getOrElse {
          read(hadoop, secrets)
        })
      .left
      .map(TableIndex.warned(this, _))
  }

  private def read(hadoop: Configuration, secrets: Seq[Array[Byte]]): Either[Reason, TableIndex] =
    Try {
      require(status.getLen < Runtime.getRuntime.maxMemory / 32, "too large for the driver")
      val system = IndexStorage.fileSystem(folder, hadoop)
      Manifest.open(IndexStorage.read(system, status, 0, status.getLen), secrets)
    } match {
      case Failure(error) => Left(IndexUnreadable(folder.getName, TableIndex.gist(error)))
      case Success(None) => Left(IndexOfAnotherSecret(folder.getName))
      case Success(Some(manifest)) =>
        val index = new TableIndex(manifest, status, parts)
        verified = Some(secrets.map(_.toSeq) -> index)
        Right(index)
    }
}
