package lbfspark.plugin

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.AttributeReference
import org.apache.spark.sql.catalyst.plans.logical.{LocalRelation, LogicalPlan, UnresolvedHint}
import org.apache.spark.sql.catalyst.rules.Rule
import org.apache.spark.sql.types.StringType
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.plugin.graph.{Hints, Requested}

/**
 * Resolves the hints LBF and NO_LBF. A Connect client can't call the plugin, so its `join` and
 * `explain` arrive as hints too.
 */
case class ResolveRequests(session: SparkSession) extends Rule[LogicalPlan] {
  override def apply(plan: LogicalPlan): LogicalPlan = plan.resolveOperatorsUp {
    case hint: UnresolvedHint if Hints.isOurs(hint) && hint.child.resolved => Hints.resolved(hint)
    case hint: UnresolvedHint if hint.name == "lbf_join" && hint.child.resolved =>
      val words = hint.parameters.map(_.toString)
      Requested.mark(hint.child, words.contains("force"), words.head)
    case hint: UnresolvedHint if hint.name == "lbf_explain" && hint.child.resolved =>
      val json = UTF8String.fromString(new Plugin().explain(session, hint.child))
      LocalRelation(Seq(AttributeReference("report", StringType)()), Seq(InternalRow(json)))
  }
}
