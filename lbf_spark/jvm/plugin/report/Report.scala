package lbfspark.plugin.report

import com.fasterxml.jackson.databind.ObjectMapper
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.expressions.ScalarSubquery
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.execution.CommandExecutionMode
import org.apache.spark.sql.execution.adaptive.AdaptiveSparkPlanExec
import org.apache.spark.sql.execution.columnar.InMemoryRelation

import lbfspark.plugin.graph.{Names, Refusal, Safety, Scans}

/** The facts behind `lbf.explain`. */
object Report {

  /** On each join that the rule looked at: why it has no filter, or None if it has one. */
  val verdict: TreeNodeTag[Option[Refusal]] = TreeNodeTag("lbf_verdict")

  private val CachedEarlier = Refusal(
    "It was cached while the plugin was off: unpersist it and cache it again.")

  /**
   * Optimises a copy, since a DataFrame keeps the first plan that it is asked for. No command is
   * run.
   */
  def json(
      session: SparkSession,
      analyzed: LogicalPlan,
      isEnabled: Boolean,
      warnings: Seq[String]): String = {
    val root = new ObjectMapper().createObjectNode().put("enabled", isEnabled)
    val (filters, joins) = (root.putArray("filters"), root.putArray("joins"))
    warnings.foldLeft(root.putArray("warnings"))(_ add _)

    def addFilter(label: Label): Unit = {
      val entry = filters.addObject()
      entry.put("source", label.source).put("source_keys", label.sourceKeys)
      entry.put("target", label.target).put("target_keys", label.targetKeys).put("note", label.note)
      for (run <- Runs.last(label)) {
        entry.put("kind", run.kind).put("bytes", run.bytes).put("ranges", run.ranges)
        entry.put("tested", run.tested.value).put("kept", run.kept.value)
      }
    }

    def addJoin(join: Join, refusal: Option[Refusal]): Unit = {
      val pairs = Safety.equalities(join)
      val Seq(left, right) =
        Seq(0, 1).map(side => Names.owner(join.children(side), pairs.headOption.map(_(side))))
      val on = pairs.map(_.map(key => Names.keys(Seq(key))).mkString(" = ")).mkString(", ")
      val entry = joins.addObject().put("left", left).put("right", right).put("on", on)
      entry.put("reason", refusal.fold("")(_.reason)).put("is_unsafe", refusal.exists(_.isUnsafe))
    }

    def visit(plan: LogicalPlan, isCached: Boolean): Unit = plan.foreachUp { node =>
      for (own <- node.expressions.filterNot(_.exists(Scans.isRuntimeFilter))) {
        own.collect { case inner: ScalarSubquery => visit(inner.plan, isCached) }
      }
      node match {
        case probe: Labelled => addFilter(probe.label)
        case cache: InMemoryRelation => planBehind(cache).foreach(visit(_, isCached = true))
        case join: Join =>
          val unseen = Some(Some(CachedEarlier)).filter(_ => isCached && isEnabled)
          join.getTagValue(verdict).orElse(unseen).foreach(addJoin(join, _))
        case _ =>
      }
    }

    visit(
      session.sessionState.executePlan(analyzed, CommandExecutionMode.SKIP).optimizedPlan,
      isCached = false)
    root.toString
  }

  private def planBehind(cache: InMemoryRelation): Option[LogicalPlan] = cache.cachedPlan match {
    case adaptive: AdaptiveSparkPlanExec => adaptive.inputPlan.logicalLink
    case other => other.collectFirst(Function.unlift(_.logicalLink))
  }
}
