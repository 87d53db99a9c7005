package lbfspark.plugin

import org.apache.spark.SparkEnv
import org.apache.spark.network.util.JavaUtils
import org.apache.spark.sql.internal.SQLConf

/** Every property that the plugin reads. */
final class Settings(conf: SQLConf) {
  private def get(name: String) = Option(conf.getConfString(s"spark.lbf.$name", null)).map(_.trim)

  def enabled: Boolean = get("enabled").map(_.toBoolean).getOrElse {
    conf.getConfString("spark.sql.extensions", "").contains("lbfspark.Extension")
  }

  def force: Boolean = get("force").exists(_.toBoolean)

  /** With no model the two rates are one, so the lower decides. */
  def rate: Double = {
    val rate = (get("fpr").getOrElse("0.01") +: get("worst_case_fpr").toSeq).map(_.toDouble).min
    require(rate >= 1e-9 && rate < 1, "spark.lbf.fpr must be a number from 1e-9 to below 1")
    rate
  }

  /** What one build may bring to the driver. Past Spark's own limits the query would fail. */
  def memoryLimit: Long = {
    val results = SparkEnv.get.conf.getSizeAsBytes("spark.driver.maxResultSize", "1g")
    val wanted = JavaUtils.byteStringAsBytes(get("memory_limit").getOrElse("256m").replaceAll("[ iI]", ""))
    Seq(wanted, 1L << 30, Runtime.getRuntime.maxMemory / 16, if (results > 0) results / 3 else wanted).min
  }

  def filters: Option[String] = get("filters").filter(_.nonEmpty)

  def secret: String = get("secret").getOrElse("env:LBF_SECRET")
}
