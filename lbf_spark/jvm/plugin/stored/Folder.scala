package lbfspark.plugin.stored

import scala.collection.concurrent.TrieMap
import scala.util.control.NonFatal

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.{FileStatus, Path}

import lbfspark.crypto.Keyring
import lbfspark.file.{Envelope, Prober}
import lbfspark.plugin.formats.FileStamp

/** Lists `spark.lbf.filters`, and remembers what it has read of each file that is unchanged. */
private object Folder {
  private val known = TrieMap[String, Seq[FilterFile]]()

  def list(listing: FolderListing): Seq[FilterFile] = {
    val location = listing.location
    val before = known.getOrElse(location, Nil).map(file => (file.path, file.stamp) -> file).toMap
    val now = listing.files
      .filterNot(_.getPath.getName.matches("[._].*|.*[.]partial"))
      .sortBy(_.getPath.getName)
      .map(new FilterFile(_))
      .map(file => before.getOrElse((file.path, file.stamp), file))
    known(location) = now
    now
  }
}

/** One version of one file. Its description has a MAC of its own, so choosing reads only that. */
private final class FilterFile(status: FileStatus) {
  val path: Path = status.getPath
  val stamp: FileStamp = FileStamp.of(status)

  private var header: Array[Byte] = _
  private var described: Option[Option[FilterRecord]] = None
  private var verified: Option[VerifiedFile] = None

  def name: String = path.getName

  /** None if it serves no query. It fails if no secret opens the file. */
  def record(hadoop: Configuration, secrets: Seq[Array[Byte]]): Option[FilterRecord] =
    synchronized {
      val keyring = keyringOf(hadoop, secrets)
      if (described.isEmpty) {
        val start = read(hadoop, Envelope.bytesToDescribe(header))
        described = Some(FilterRecord.read(Envelope.description(start, keyring)))
      }
      described.get
    }

  def open(hadoop: Configuration, secrets: Seq[Array[Byte]]): VerifiedFile = synchronized {
    val (keyring, itsRecord) = (keyringOf(hadoop, secrets), record(hadoop, secrets))
    if (verified.isEmpty) {
      val data = read(hadoop, status.getLen)
      if (!data.startsWith(header)) sys.error("replaced while it was read")
      new Prober(data, keyring)
      verified = Some(new VerifiedFile(data, keyring, itsRecord.exists(_.isOneInteger)))
    }
    verified.get
  }

  private def keyringOf(hadoop: Configuration, secrets: Seq[Array[Byte]]): Keyring = {
    if (header == null) header = read(hadoop, Envelope.START_BYTES.toLong)
    val salt =
      try Envelope.salt(header)
      catch { case NonFatal(_) => sys.error("damaged, of a newer format, or no filter") }
    secrets.map(Keyring.derive(_, salt)).find(Envelope.isOpenedBy(header, _)).getOrElse {
      sys.error(
        "Wrong secret (or an altered header): list the one that built it in spark.lbf.secret, " +
          "after the newest")
    }
  }

  private def read(hadoop: Configuration, bytes: Long): Array[Byte] = {
    if (bytes < 0 || bytes > status.getLen) sys.error("damaged, or no filter")
    if (bytes > (Runtime.getRuntime.maxMemory / 8).min(2000000000))
      sys.error("too large for the driver")
    val data = new Array[Byte](bytes.toInt)
    val stream = path.getFileSystem(hadoop).open(path)
    try stream.readFully(data)
    finally stream.close()
    data
  }
}
