package lbfspark.plugin

import com.fasterxml.jackson.databind.{JsonNode, ObjectMapper}
import org.apache.hadoop.conf.Configuration
import org.apache.spark.sql.{Dataset, Row, SparkSession}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.SparkStrategy
import org.apache.spark.sql.lbf.{Internals, Listening}

import lbfspark.plugin.execution.LbfStrategy
import lbfspark.plugin.graph.Hints
import lbfspark.plugin.indexes.IndexStorage
import lbfspark.plugin.planning._
import lbfspark.plugin.report.{Report, Statements}
import lbfspark.plugin.shims.Reflection
import lbfspark.plugin.stored.{BuildSide, DriverSecrets, ProbeFiles, TableScan}

/** All that Python calls. It may call from a thread that has no session. */
class Plugin {

  /** Adds the rule beside any others. It does nothing until a setting or `request` asks. */
  def install(session: SparkSession): Unit = {
    val methods = session.experimental
    methods.synchronized {
      methods.extraStrategies ++= Plugin.strategies.diff(methods.extraStrategies)
      if (!methods.extraOptimizations.contains(TransferPredicates)) {
        methods.extraOptimizations :+= TransferPredicates
      }
      installSql(session)
    }
    Recorder.historyOf(session.sparkContext)
  }

  /** What `Extension` does for a new session. Spark has no call that adds a rule to a live one. */
  private def installSql(session: SparkSession): Unit = {
    val analyzer = session.sessionState.analyzer
    val rules = analyzer.extendedResolutionRules
    if (!rules.exists(_.isInstanceOf[ResolveHints])) {
      Reflection.set(analyzer, "extendedResolutionRules", rules :+ ResolveHints(session))
      session.sessionState.functionRegistry.createOrReplaceTempFunction(
        ExplainFunction.name.funcName,
        ExplainFunction,
        "scala_udf")
    }
  }

  def request(joined: LogicalPlan, words: Array[String]): LogicalPlan =
    ResolveHints.onJoin(joined, words.toSeq)

  def tableScan(session: SparkSession, selected: LogicalPlan, computesKeys: Boolean): TableScan =
    TableScan.of(session, selected, computesKeys).orNull

  def buildSide(session: SparkSession, keys: LogicalPlan): BuildSide = new BuildSide(session, keys)

  def probeFiles(session: SparkSession, probe: LogicalPlan): ProbeFiles =
    new ProbeFiles(session, probe)

  def forgetListing(session: SparkSession, table: String): Unit =
    BuildSide.forgetListing(session, table)

  def listIndexFiles(folder: String, hadoop: Configuration): String =
    IndexStorage.list(folder, hadoop)

  def writeIndexFiles(rows: Dataset[Row], folder: String, hadoop: Configuration): String =
    IndexStorage.write(rows.rdd, folder, hadoop)

  def remember(reference: String, secret: Array[Byte]): Unit =
    DriverSecrets.remember(reference, secret)

  def explain(session: SparkSession, analyzed: LogicalPlan): String =
    Plugin.report(session, analyzed).toString

  /** See `Statements`. The answer has only a `refusal` if the statement holds no query. */
  def explainText(session: SparkSession, text: String): String = Statements
    .queryIn(session, text)
    .fold[JsonNode](new ObjectMapper().createObjectNode().put("refusal", Statements.Refusal))(
      Plugin.report(session, _))
    .toString

  /** See `History`. The answer is `null` if nothing of that name is known to have run. */
  def explainRun(session: SparkSession, name: String): String = {
    Listening.catchUp(session.sparkContext)
    val remark = "It ran no join while the plugin was on."
    val reports = Recorder.historyOf(session.sparkContext).reportsOf(name)
    reports.fold("null")(Report.merged(_, remark).toString)
  }
}

private object Plugin {
  val strategies: Seq[SparkStrategy] = Seq(LbfStrategy, AppliedInBatches, KeysAloneToPython)

  def report(session: SparkSession, analyzed: LogicalPlan): JsonNode =
    Internals.inSession(session) {
      val settings = new Settings(session.sessionState.conf)
      Report.of(
        session,
        analyzed,
        settings.enabled,
        settings.misspellings ++ Hints.warnings(analyzed))
    }
}
