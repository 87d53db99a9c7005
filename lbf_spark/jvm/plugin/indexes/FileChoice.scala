package lbfspark.plugin.indexes

import java.util.Arrays

import org.apache.spark.sql.types.DataType

import lbfspark.plugin.filters._

/** What becomes of one of a scan's files. */
sealed trait FileFate

object FileFate {
  case object Skipped extends FileFate
  case object Read extends FileFate

  /** The index has not read this file as it now is, so the query does. */
  case object Unindexed extends FileFate
}

/** The sorted digests of the keys that were looked up. There are none if tasks did that. */
private case class KnownKeys(digests: Payload[Array[Long]], ticket: Ticket) {
  def holds(digest: Long): Boolean = Arrays.binarySearch(digests.value, digest) >= 0
}

/**
 * The files of an index that may hold one of a build side's keys. It skips only some of the rows of
 * any other key. For a probe side that can't bear that, it also tests rows, and drops the rest.
 */
final class FileChoice private[indexes] (
    @transient val index: TableIndex,
    @transient private val search: IndexSearch,
    hits: Hits,
    keys: KnownKeys)
    extends JoinFilter {
  override def kind: String = "index"

  /** Of the index, that were read. */
  override val bytes: Long = index.manifestBytes + hits.bytesRead

  override def domain(position: Int): Option[ColumnDomain] = None

  def fateOf(fileId: Option[String], keepsNulls: Boolean): FileFate =
    fileId.flatMap(index.manifest.files.get) match {
      case None => FileFate.Unindexed
      case Some(file) if hits.files.get(file.number) || keepsNulls && file.hasNulls => FileFate.Read
      case _ => FileFate.Skipped
    }

  /** For a file that is read: None, or the only rows of it that are needed. */
  def rowsOf(fileId: Option[String], keepsNulls: Boolean): Option[WantedRows] = fileId
    .flatMap(index.manifest.files.get)
    .filter(file => hits.files.get(file.number) && !(keepsNulls && file.hasNulls))
    .flatMap(hits.rowsIn)

  /** Whether keys that came after this choice was made lose no row by it. */
  def covers(locations: Array[Long], testsRows: Boolean): Boolean = {
    val unknown = locations.grouped(2).filterNot(key => keys.holds(key(0))).flatten.toArray
    unknown.isEmpty || !testsRows &&
    hits.merge(search(Seq(unknown), most = 1)).copy(bytesRead = hits.bytesRead) == hits
  }

  override def open(kinds: Array[DataType]): Membership = new Membership {
    override val reader: KeyDigester = new KeyDigester(kinds, keys.ticket.redeem())

    override def contains(key: Long): Boolean = holds(reader.digest(key))
    override def contains(): Boolean = holds(reader.digest())
    override def containsAll(values: Array[Long], count: Int): Array[Boolean] =
      holdsEach(count, reader.digestAll(values, count))
    override def queue(): Unit = reader.queue()
    override def containsQueued(): Array[Boolean] = holdsEach(reader.queued, reader.digestQueued())

    private def holds(digest: Long) = keys.holds(KeyLocator.shortened(digest))
    private def holdsEach(count: Int, digests: Array[Long]) =
      Array.tabulate(count)(at => holds(digests(at)))
  }
}
