package lbfspark.plugin

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan

import lbfspark.plugin.execution.Planning
import lbfspark.plugin.graph.Requested
import lbfspark.plugin.planning.{Settings, TransferPredicates}
import lbfspark.plugin.report.Report
import lbfspark.plugin.stored.{Folder, Record}

/** All that Python calls. */
class Plugin {

  /** Adds the rule beside any others. It does nothing until a setting or `request` asks. */
  def install(session: SparkSession): Unit = {
    val methods = session.experimental
    methods.synchronized {
      if (!methods.extraStrategies.contains(Planning)) methods.extraStrategies :+= Planning
      if (!methods.extraOptimizations.contains(TransferPredicates)) {
        methods.extraOptimizations :+= TransferPredicates
      }
    }
  }

  def request(joined: LogicalPlan, force: Boolean, prune: String): LogicalPlan =
    Requested.mark(joined, force, prune)

  def describe(session: SparkSession, keys: LogicalPlan): String = Record.write(session, keys)

  def remember(reference: String, secret: Array[Byte]): Unit = Folder.secrets(reference) = secret

  def explain(session: SparkSession, analyzed: LogicalPlan): String = {
    val settings = new Settings(session.sessionState.conf)
    Report.json(session, analyzed, settings.enabled, settings.misspellings)
  }
}
