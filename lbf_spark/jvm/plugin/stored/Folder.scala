package lbfspark.plugin.stored

import scala.collection.concurrent.TrieMap
import scala.collection.mutable
import scala.util.{Failure, Success, Try}

import org.apache.hadoop.fs.{FileStatus, Path}
import org.apache.spark.SparkEnv
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.{
  Attribute, Cast, Expression, KnownFloatingPointNormalized
}
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.catalyst.plans.logical.{LogicalPlan, Union}
import org.apache.spark.sql.lbf.Internals
import org.apache.spark.sql.types.{IntegerType, LongType}

import lbfspark.common.Buffers
import lbfspark.crypto.{Keyring, Secrets}
import lbfspark.file.{Layout, Prober}
import lbfspark.plugin.filters.Supply
import lbfspark.plugin.graph.{Edge, Place, Safety, Scans, Sharing}

/** A stored filter that holds every key of `scan`. Both lists of keys are in the filter's order. */
case class Found(
    supply: Supply,
    scan: Place,
    scanKeys: Seq[Expression],
    targetKeys: Seq[Expression])

/** A stored filter for an edge, or else why each was passed over. */
case class Lookup(found: Option[Found] = None, note: String = "")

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
    val now = listed
      .sortBy(_.getPath.getName)
      .map(status => before.find(_.is(status)).getOrElse(new File(status)))
    known(location) = now
    now
  }

  private val scans = mutable.Map[Place, Option[Provenance]]()
  private val supplies = mutable.Map[(File, LogicalPlan), Supply]()

  def lookUp(edge: Edge, sharing: Sharing): Lookup = Try {
    val tried = for {
      (scan, columns) <- scansHolding(edge, sharing)
      file <- files.get
      result <- tryFile(file, scan, columns)
    } yield file.status.getPath.getName -> result
    tried
      .collectFirst { case (name, Right(found)) =>
        Lookup(Some(found), s"It is the stored filter $name.")
      }
      .getOrElse(
        Lookup(
          None,
          tried
            .collect { case (name, Left(why)) => s"$name is not used: $why." }
            .distinct
            .mkString(" ")))
  }.fold(error => Lookup(None, s"The stored filters can't be read: ${error.getMessage}."), identity)

  /**
   * The scans that hold every value of a source's key; for each column, that key there and at the
   * target.
   */
  private def scansHolding(
      edge: Edge,
      sharing: Sharing): Seq[(Place, Map[String, (Expression, Expression)])] = {
    def follow(place: Place, key: Expression): Seq[(Place, Expression)] =
      if (sharing.feedsPruning(place) || sharing.isUsedBeyond(place, edge.join)) Nil
      else if (Scans.isScan(place.node)) Seq(place -> key).filter(_ => Safety.cannotFail(key))
      else if (place.node.isInstanceOf[Union] || sharing.isComputedBeyond(place, edge.join)) Nil
      else
        Safety.below(place, key).flatMap { case (at, there) =>
          follow(place.children(at), there)
        }
    val reached = for {
      (sourceKey, targetKey) <- edge.sourceKeys.zip(edge.targetKeys)
      (scan, key) <- follow(edge.source, sourceKey)
      name <- columnName(key)
    } yield scan -> (name -> (key, targetKey))
    reached
      .map(_._1)
      .distinct
      .map(scan => scan -> reached.collect { case (`scan`, column) => column }.toMap)
  }

  /** None if the file is about another table or key. */
  private def tryFile(
      file: File,
      scan: Place,
      columns: Map[String, (Expression, Expression)]): Option[Either[String, Found]] = {
    def provenance = scans.getOrElseUpdate(scan, Provenance.of(scan.node))
    Try(file.record(read)) match {
      case Failure(_) => Some(Left("damaged, or no filter"))
      case Success(Some(record))
          if record.keys.forall(columns.contains) && provenance.exists(isAbout(record, _)) =>
        val (scanKeys, targetKeys) = record.keys.map(columns).unzip
        val gap = record
          .gap(provenance.get)
          .orElse(Some("of another key type").filterNot(_ =>
            record.holds(targetKeys.map(_.dataType))))
        Some(gap.toLeft(()).flatMap(_ => opened(file)).map { filter =>
          val supply = supplies.getOrElseUpdate(
            file -> scan.node.canonicalized,
            new Covering(filter, record, scan.node))
          Found(supply, scan, scanKeys, targetKeys)
        })
      case _ => None
    }
  }

  private def isAbout(record: Record, scan: Provenance) =
    record.read.origin == scan.origin || scan.files.exists(record.read.files)

  private def opened(file: File) = Try(file.open(read, secretValue)).toEither.left.map { error =>
    String.valueOf(error.getMessage).stripPrefix("lbf-spark error: ").stripSuffix(".")
  }

  private def read(file: FileStatus, bytes: Long): Array[Byte] = {
    require(
      bytes <= file.getLen && bytes <= (Runtime.getRuntime.maxMemory / 4).min(2000000000),
      "too large for the driver")
    val (data, stream) = (new Array[Byte](bytes.toInt), system.open(file.getPath))
    try stream.readFully(data)
    finally stream.close()
    data
  }

  private def secretValue: Array[Byte] = secrets.getOrElse(
    secret,
    secret.split(":", 2) match {
      case Array("env" | "file", _) => Secrets.read(secret)
      case Array("conf", key) if !Internals.isRedacted(key) =>
        sys.error(
          s"Spark shows $key in clear, since its name doesn't match spark.redaction.regex: " +
            "treat it as leaked, and set a new secret under a name such as spark.lbf.secret.value")
      case Array("conf", key) => SparkEnv.get.conf.get(key).trim.getBytes("UTF-8")
      case Array("hadoop", alias) =>
        new String(hadoop.getPasswordFromCredentialProviders(alias)).trim.getBytes("UTF-8")
      case _ => sys.error("spark.lbf.secret must be env:NAME, file:PATH, conf:KEY or hadoop:ALIAS")
    }
  )
}

object Folder {
  private val DescriptionAt = 46
  private val known = TrieMap[String, Seq[File]]()

  /** What Python read for a reference. This JVM has only the variables that it was started with. */
  val secrets: TrieMap[String, Array[Byte]] = TrieMap()

  private def columnName(key: Expression): Option[String] = key match {
    case column: Attribute => Some(column.name)
    case cast: Cast if cast.child.dataType == IntegerType && cast.dataType == LongType =>
      columnName(cast.child)
    case KnownFloatingPointNormalized(NormalizeNaNAndZero(inner)) => columnName(inner)
    case _ => None
  }

  /**
   * One version of one file. Its description is read first, and trusted only once the MAC holds.
   */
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
          read(
            status,
            DescriptionAt.toLong + Buffers
              .littleEndian(read(status, DescriptionAt))
              .getInt(DescriptionAt - 4))
        described = Record.read(bytes.drop(DescriptionAt))
        start = bytes
      }
      described
    }

    def open(read: (FileStatus, Long) => Array[Byte], secret: Array[Byte]): StoredFilter =
      synchronized {
        val keyring = Keyring.derive(secret, Layout.salt(start))
        if (verified == null || verified._1 != keyring.root.toSeq) {
          val data = read(status, status.getLen)
          if (!data.startsWith(start)) sys.error("replaced while it was read")
          new Prober(data, keyring)
          verified =
            keyring.root.toSeq -> new StoredFilter(data, keyring, described.exists(_.isOneInteger))
        }
        verified._2
      }
  }
}
