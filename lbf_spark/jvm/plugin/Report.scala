package lbfspark.plugin

import com.fasterxml.jackson.databind.ObjectMapper
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreeNodeTag

import lbfspark.plugin.execution.{Probe, Runs}

/** What the rule did with one join. */
case class Verdict(left: String, right: String, on: String, reason: String, isUnsafe: Boolean)

/** The facts behind `lbf.explain`. */
object Report {
  val verdict: TreeNodeTag[Verdict] = TreeNodeTag[Verdict]("lbf_verdict")

  /** Optimises a copy: a DataFrame keeps the first plan that it is asked for. */
  def json(session: SparkSession, analyzed: LogicalPlan): String = {
    val plan = session.sessionState.executePlan(analyzed).optimizedPlan
    val root = new ObjectMapper().createObjectNode()
    root.put("enabled", new Settings(session.sessionState.conf).enabled)
    val (filters, joins) = (root.putArray("filters"), root.putArray("joins"))
    def visit(plan: LogicalPlan): Unit = plan.foreachUp {
      case probe: Probe =>
        val label = probe.label
        val entry = filters.addObject()
        entry.put("source", label.source).put("source_keys", label.sourceKeys)
        entry.put("target", label.target).put("target_keys", label.targetKeys).put("note", label.note)
        Runs.last(label).foreach { run =>
          entry.put("kind", run.kind).put("bytes", run.bytes).put("ranges", run.ranges)
          entry.put("tested", run.tested.value).put("kept", run.kept.value)
        }
      case node =>
        node.subqueries.foreach(visit)
        for (found <- node.getTagValue(verdict) if node.isInstanceOf[Join]) {
          val entry = joins.addObject().put("left", found.left).put("right", found.right)
          entry.put("on", found.on).put("reason", found.reason).put("is_unsafe", found.isUnsafe)
        }
    }
    visit(plan)
    root.toString
  }
}
