package lbfspark.plugin.stored

import scala.collection.concurrent.TrieMap
import scala.util.{Failure, Success, Try}

import org.apache.hadoop.fs.{FileStatus, Path}
import org.apache.spark.SparkEnv
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.{Attribute, Cast, Expression, KnownFloatingPointNormalized}
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.types.{IntegerType, LongType}

import lbfspark.{Cmac, Keyring, Prober, Secrets}
import lbfspark.plugin.rules.{Edge, JoinGraph}

/** A stored filter for an edge, with the target's keys in its order; or else why each was passed over. */
case class Lookup(found: Option[(StoredFilter, Seq[Expression])] = None, note: String = "")

/** The filters in `spark.lbf.filters`, as one query sees them. No fault in them fails it. */
final class Folder(location: String, secret: String) {
  import Folder._

  private lazy val hadoop = SparkSession.active.sessionState.newHadoopConf()
  private lazy val system = new Path(location).getFileSystem(hadoop)
  private lazy val files: Try[Seq[File]] = Try {
    val listed = system.listStatus(new Path(location)).toSeq.filter { file =>
      file.isFile && !file.getPath.getName.matches("[._].*|.*[.]partial")
    }
    val before = known.getOrElse(location, Nil)
    val now = listed.sortBy(_.getPath.getName).map(status => before.find(_.is(status)).getOrElse(new File(status)))
    known(location) = now
    now
  }

  def lookUp(edge: Edge): Lookup = Try {
    val names = edge.sourceKeys.map(columnName)
    lazy val scan = Provenance.of(JoinGraph.withoutRuntimeFilters(edge.source.node))
    val tried = files.get.toList.flatMap { file =>
      val result: Option[Either[String, (StoredFilter, Seq[Expression])]] = Try(file.record(read)) match {
        case Failure(_) => Some(Left("damaged, or no filter"))
        case Success(Some(record)) if record.keys.forall(names.contains) && scan.exists(isAbout(record, _)) =>
          val keys = record.keys.map(name => edge.targetKeys(names.indexOf(name)))
          val gap =
            record.gap(scan.get).orElse(Some("of another key type").filterNot(_ => record.holds(keys.map(_.dataType))))
          Some(gap.toLeft(()).flatMap(_ => opened(file)).map(_ -> keys))
        case _ => None
      }
      result.map(file.status.getPath.getName -> _)
    }
    tried.collectFirst { case (name, Right(found)) => Lookup(Some(found), s"It is the stored filter $name.") }
      .getOrElse(Lookup(None, tried.collect { case (name, Left(why)) => s"$name is not used: $why." }.mkString(" ")))
  }.fold(error => Lookup(None, s"The stored filters can't be read: ${error.getMessage}."), identity)

  private def isAbout(record: Record, scan: Provenance) =
    record.read.origin == scan.origin || scan.files.exists(record.read.files)

  private def opened(file: File) = Try(file.open(read, secretValue)).toEither.left.map { error =>
    String.valueOf(error.getMessage).stripPrefix("lbf-spark error: ").stripSuffix(".")
  }

  private def read(file: FileStatus, bytes: Long): Array[Byte] = {
    require(bytes <= file.getLen && bytes <= (Runtime.getRuntime.maxMemory / 4).min(2000000000),
      "too large for the driver")
    val (data, stream) = (new Array[Byte](bytes.toInt), system.open(file.getPath))
    try stream.readFully(data) finally stream.close()
    data
  }

  private def secretValue: Array[Byte] = secrets.getOrElse(secret, secret.split(":", 2) match {
    case Array("env" | "file", _) => Secrets.read(secret)
    case Array("conf", key) => SparkEnv.get.conf.get(key).trim.getBytes("UTF-8")
    case Array("hadoop", alias) => new String(hadoop.getPasswordFromCredentialProviders(alias)).trim.getBytes("UTF-8")
    case _ => sys.error("spark.lbf.secret must be env:NAME, file:PATH, conf:KEY or hadoop:ALIAS")
  })
}

object Folder {
  private val DescriptionAt = 46
  private val known = TrieMap[String, Seq[File]]()

  /** What Python read for a reference. This JVM has only the variables that it was started with. */
  val secrets: TrieMap[String, Array[Byte]] = TrieMap()

  private def columnName(key: Expression): String = key match {
    case column: Attribute => column.name
    case cast: Cast if cast.child.dataType == IntegerType && cast.dataType == LongType => columnName(cast.child)
    case KnownFloatingPointNormalized(NormalizeNaNAndZero(inner)) => columnName(inner)
    case _ => null
  }

  /** One version of one file. Its description is read first, and trusted only once the MAC holds. */
  private final class File(val status: FileStatus) {
    private var start: Array[Byte] = _
    private var described: Option[Record] = None
    private var verified: (Seq[Byte], StoredFilter) = _

    def is(other: FileStatus): Boolean =
      other.getPath == status.getPath && other.getLen == status.getLen &&
        other.getModificationTime == status.getModificationTime

    def record(read: (FileStatus, Long) => Array[Byte]): Option[Record] = synchronized {
      if (start == null) {
        val bytes =
          read(status, DescriptionAt.toLong + Cmac.littleEndian(read(status, DescriptionAt)).getInt(DescriptionAt - 4))
        described = Record.read(bytes.drop(DescriptionAt))
        start = bytes
      }
      described
    }

    def open(read: (FileStatus, Long) => Array[Byte], secret: Array[Byte]): StoredFilter = synchronized {
      val keyring = Keyring.ofSecret(secret, start)
      if (verified == null || verified._1 != keyring.root.toSeq) {
        val data = read(status, status.getLen)
        if (!data.startsWith(start)) sys.error("replaced while it was read")
        new Prober(data, keyring)
        verified = keyring.root.toSeq -> new StoredFilter(data, keyring)
      }
      verified._2
    }
  }
}
