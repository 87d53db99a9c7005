package lbfspark.plugin.planning

import java.util.Properties

import scala.collection.concurrent.TrieMap

import org.apache.spark.SparkEnv
import org.apache.spark.network.util.JavaUtils
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.plugin.stored.FolderListing

/** Every property that the plugin reads. `overrides` are the options of one `lbf.join`. */
final class Settings(conf: SQLConf, overrides: Map[String, String] = Map.empty) {
  private def get(name: String) =
    overrides.get(name).orElse(Option(conf.getConfString(s"spark.lbf.$name", null))).map(_.trim)

  private def orDefault(name: String) = get(name).getOrElse(Settings.defaults.getProperty(name))

  def withOptions(options: Map[String, String]): Settings = new Settings(conf, options)

  lazy val thresholds = new Thresholds(get)

  def enabled: Boolean = get("enabled").map(_.toBoolean).getOrElse {
    conf.getConfString("spark.sql.extensions", "").contains("lbfspark.Extension")
  }

  def isSwitchedOff: Boolean = get("enabled").exists(!_.toBoolean)

  def force: Boolean = orDefault("force").toBoolean

  def skip: Boolean = orDefault("skip").toBoolean

  /**
   * For tests: a version that Spark is taken to have besides its own. It can only stop skipping.
   */
  def assumedSpark: Option[String] = get("threshold.assumed_spark")

  /** With no model the two rates are one, so the lower decides. */
  def rate: Double = {
    val rate = (orDefault("fpr") +: get("worst_case_fpr").toSeq).map(_.toDouble).min
    require(rate >= 1e-9 && rate < 1, "spark.lbf.fpr must be a number from 1e-9 to below 1")
    rate
  }

  /** The size of one filter. Past Spark's own limits the query would fail. */
  def filterBytes: Long = {
    val results = SparkEnv.get.conf.getSizeAsBytes("spark.driver.maxResultSize", "1g")
    val wanted =
      JavaUtils.byteStringAsBytes(orDefault("memory_limit").replaceAll("[ iI]", ""))
    Seq(
      wanted,
      1L << 30,
      Runtime.getRuntime.maxMemory / 8,
      if (results > 0) results / 2 else wanted).min
  }

  /** A filter of more keys is made on executors. A query can gather for several filters at once. */
  def keysOnDriver: Long =
    thresholds.keysOnDriver.min(filterBytes.min(Runtime.getRuntime.maxMemory / 64) / 8)

  def nativeEngine: Option[String] = NativeEngines.running(conf)

  def filters: Option[String] = get("filters").filter(_.nonEmpty)

  /** One listing serves a query's stored filters and its indexes. */
  lazy val folder: Option[FolderListing] = filters.map(new FolderListing(_))

  def secret: String = orDefault("secret")

  /** A message for each `spark.lbf.*` property that nothing reads. */
  def misspellings: Seq[String] = conf.getAllConfs.keys.toSeq.sorted.collect {
    case key
        if key.startsWith("spark.lbf.") && !Settings.Names(
          key.stripPrefix("spark.lbf.").takeWhile(_ != '.')) =>
      val written = UTF8String.fromString(key)
      val nearest = Settings.Names
        .map(name => s"spark.lbf.$name")
        .minBy(UTF8String.fromString(_).levenshteinDistance(written))
      s"$key is not a setting of lbf-spark: did you mean $nearest?"
  }

  def newMisspellings: Seq[String] = misspellings.filter(Settings.reported.put(_, ()).isEmpty)
}

object Settings {
  // Written into the jar from options.py, which declares every option.
  private val defaults = new Properties
  defaults.load(getClass.getResourceAsStream("/lbfspark/defaults.properties"))

  private val Names = defaults.stringPropertyNames.toArray(Array[String]()).toSet + "threshold"
  private val reported = TrieMap[String, Unit]()
}
