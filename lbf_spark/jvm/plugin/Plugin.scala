package lbfspark.plugin

import com.fasterxml.jackson.databind.JsonNode
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan

import lbfspark.plugin.execution.LbfStrategy
import lbfspark.plugin.graph.Hints
import lbfspark.plugin.planning.{AppliedInBatches, Settings, TransferPredicates}
import lbfspark.plugin.report.Report
import lbfspark.plugin.shims.Reflection
import lbfspark.plugin.stored.{DriverSecrets, Record}

/** All that Python calls. */
class Plugin {

  /** Adds the rule beside any others. It does nothing until a setting or `request` asks. */
  def install(session: SparkSession): Unit = {
    val methods = session.experimental
    methods.synchronized {
      methods.extraStrategies ++= Seq(LbfStrategy, AppliedInBatches).diff(methods.extraStrategies)
      if (!methods.extraOptimizations.contains(TransferPredicates)) {
        methods.extraOptimizations :+= TransferPredicates
      }
      installSql(session)
    }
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

  def describe(session: SparkSession, keys: LogicalPlan): String = Record.write(session, keys)

  def remember(reference: String, secret: Array[Byte]): Unit =
    DriverSecrets.remember(reference, secret)

  def explain(session: SparkSession, analyzed: LogicalPlan): String =
    Plugin.report(session, analyzed).toString
}

private object Plugin {
  def report(session: SparkSession, analyzed: LogicalPlan): JsonNode = {
    val settings = new Settings(session.sessionState.conf)
    Report.of(
      session,
      analyzed,
      settings.enabled,
      settings.misspellings ++ Hints.warnings(analyzed))
  }
}
