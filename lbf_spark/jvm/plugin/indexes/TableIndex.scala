package lbfspark.plugin.indexes

import scala.collection.concurrent.TrieMap
import scala.collection.mutable

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.FileStatus
import org.apache.spark.SparkContext
import org.apache.spark.internal.Logging
import org.apache.spark.util.SerializableConfiguration

import lbfspark.plugin.filters._
import lbfspark.plugin.reasons._

/** One version of an index that a secret has opened. It says which files may hold which keys. */
final class TableIndex(val manifest: Manifest, manifestFile: FileStatus, parts: Seq[FileStatus]) {
  private val folder = manifestFile.getPath.getParent
  val manifestBytes: Long = manifestFile.getLen
  val writtenAt: Long = manifestFile.getModificationTime

  /** By file id. Format 1 took in files that others may read differently, so queries must look. */
  val isReadAlike: TrieMap[String, Boolean] = TrieMap()

  private lazy val rootKey = KeyServer.share(manifest.keyring.root)
  private var shipped: (SparkContext, KeyLocators) = _

  def name: String = folder.getName

  def locators(context: SparkContext): KeyLocators = synchronized {
    if (shipped == null || (shipped._1 ne context)) {
      val cuts = Payload.of(context, manifest.cuts, manifest.cuts.map(_.length + 16L).sum)
      shipped = context -> KeyLocators(KeyServer.share(manifest.keyring.regionKey(0)), cuts)
    }
    shipped._2
  }

  private[indexes] def searchWith(hadoop: Configuration) = IndexSearch(
    folder.toString,
    new SerializableConfiguration(hadoop),
    rootKey,
    manifest.salt,
    manifest.numbered,
    manifest.regions,
    manifest.strays)(parts.map(part => part.getPath.getName -> part).toMap)
}

object TableIndex extends Logging {
  private val warnings = mutable.WeakHashMap[AnyRef, Set[String]]()

  /** Logs each kind of reason once for this `version` of an index. */
  def warned(version: AnyRef, reason: Reason): Reason = warnings.synchronized {
    val before = warnings.getOrElse(version, Set.empty[String])
    if (!before(reason.code)) logWarning(s"lbf-spark: ${reason.message}")
    warnings(version) = before + reason.code
    reason
  }

  def gist(error: Throwable): String =
    if (error.getCause != null) gist(error.getCause)
    else
      Option(error.getMessage)
        .getOrElse(error.toString)
        .stripPrefix("lbf-spark error: ")
        .stripSuffix(".")
}
