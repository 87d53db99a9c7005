package lbfspark.plugin.stored

import scala.util.Try

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Keys
import lbfspark.plugin.graph.Safety

/**
 * What means the same in a filter's build and in a later query. Whatever is not listed is refused.
 */
private object Recordable {

  /** Where to look for settings that a reader could go by. */
  private val Scopes = Seq("spark.sql.", "parquet.", "orc.")

  /**
   * Beginnings of names, after `spark.sql.`, that bear on no value read. A time zone is recorded
   * with its column.
   */
  private val Settings =
    Seq("adaptive.", "ansi.", "artifact.", "autoBroadcastJoinThreshold", "broadcastTimeout") ++
      Seq(
        "catalog",
        "cbo.",
        "codegen.",
        "defaultCatalog",
        "execution.",
        "extensions",
        "files.maxPartition") ++
      Seq(
        "files.maxRecordsPerFile",
        "files.minPartition",
        "files.openCost",
        "hive.metastore.",
        "join.",
        "optimizer.runtime") ++
      Seq(
        "orc.compression",
        "parquet.compression",
        "pyspark.",
        "repl.",
        "session.timeZone",
        "shuffle.") ++
      Seq("sources.partitionOverwriteMode", "statistics.", "streaming.", "ui.", "warehouse.dir")

  def isType(kind: DataType): Boolean = Keys.supports(kind)

  /** Each of these depends on nothing but its own fields. */
  def isPredicate(predicate: Expression): Boolean = !predicate.exists {
    case _: Attribute | _: Literal | _: And | _: Or | _: Not | _: IsNull | _: IsNotNull => false
    case _: BinaryComparison | _: In | _: InSet | _: StartsWith | _: EndsWith | _: Contains |
        _: Like =>
      false
    case sum @ (_: Add | _: Subtract | _: Multiply | _: Remainder | _: Pmod) =>
      sum.dataType != IntegerType && sum.dataType != LongType
    case cast: Cast => !Safety.widens(cast.child.dataType, cast.dataType)
    case _ => true
  }

  /**
   * The settings that are off their default and not known to be harmless. A build and a query must
   * agree on them.
   */
  def otherSettings(): Map[String, String] = {
    val (state, defaults) = (SparkSession.active.sessionState, new SQLConf)
    val hadoop = state.newHadoopConf().getValByRegex("^(parquet|orc)[.]")
    val all =
      state.conf.getAllConfs ++ hadoop.keySet.toArray.map(name => name.toString -> hadoop.get(name))
    all.filter { case (name, value) =>
      Scopes.exists(name.startsWith) && !Settings.exists(start =>
        name.startsWith(s"spark.sql.$start")) &&
      !Try(defaults.getConfString(name)).toOption.exists(_.equalsIgnoreCase(value))
    }
  }
}
