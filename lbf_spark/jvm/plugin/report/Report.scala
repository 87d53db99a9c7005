package lbfspark.plugin.report

import com.fasterxml.jackson.databind.{JsonNode, ObjectMapper}
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan}
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.execution.CommandExecutionMode
import org.apache.spark.sql.execution.adaptive.AdaptiveSparkPlanExec
import org.apache.spark.sql.execution.columnar.InMemoryRelation

import lbfspark.plugin.graph.{Names, Place, Refusal, Safety}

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
  def of(
      session: SparkSession,
      analyzed: LogicalPlan,
      isEnabled: Boolean,
      warnings: Seq[String]): JsonNode = {
    val root = new ObjectMapper().createObjectNode().put("enabled", isEnabled)
    val (filters, joins) = (root.putArray("filters"), root.putArray("joins"))
    warnings.foldLeft(root.putArray("warnings"))(_ add _)

    def addFilter(label: Label): Unit = {
      val entry = filters.addObject()
      entry.put("source", label.source).put("source_keys", label.sourceKeys)
      entry.put("target", label.target).put("target_keys", label.targetKeys).put("note", label.note)
      entry.put("description", Wording.filter(label, Runs.last(label)))
      for (run <- Runs.last(label)) {
        entry.put("kind", run.kind).put("bytes", run.bytes).put("ranges", run.ranges)
        entry.put("tested", run.tested.value).put("kept", run.kept.value)
        for (count <- Seq("files", "groups", "bytes"))
          entry.put(s"${count}_skipped", run.skipped(count))
        entry.put("bytes_before_skipping", run.skipped("seen"))
      }
    }

    def addJoin(join: Join, refusal: Option[Refusal]): Unit = {
      val pairs = Safety.equalities(join)
      val Seq(left, right) =
        Seq(0, 1).map(side => Names.owner(join.children(side), pairs.headOption.map(_(side))))
      val on = pairs.map(_.map(key => Names.keys(Seq(key))).mkString(" = ")).mkString(", ")
      val entry = joins.addObject().put("left", left).put("right", right).put("on", on)
      entry.put("reason", refusal.fold("")(_.reason)).put("is_unsafe", refusal.exists(_.isUnsafe))
      entry.put(
        "description",
        s"$left with $right${if (on.isEmpty) "" else s" on $on"}. ${entry.get("reason").asText}")
    }

    def visit(plan: LogicalPlan, isCached: Boolean): Unit = plan.foreachUp { node =>
      Place.subqueriesOf(node).foreach(visit(_, isCached))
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
    val off = "It is off: call lbf.enable(spark), or SET spark.lbf.enabled=true."
    root.put("remark", if (joins.size > 0) "" else if (isEnabled) "It has no join." else off)
  }

  /** Laid out as Python prints it. */
  def text(report: JsonNode): String = {
    def items(name: String) = (0 until report.get(name).size).map(report.get(name).get(_)).distinct
    val leftAlone = items("joins").filter(_.get("reason").asText.nonEmpty)
    val described = (items("filters").map("filter" -> _) ++ leftAlone.map("left alone" -> _)).map {
      case (label, item) => label -> item.get("description").asText
    }
    val facts =
      (if (described.nonEmpty) described else Seq("no filter" -> report.get("remark").asText)) ++
        items("warnings").map("warning" -> _.asText)
    val lines = facts.map { case (label, fact) =>
      s"  ${label.padTo(facts.map(_._1.length).max, ' ')}  $fact"
    }
    ("lbf-spark plugin" +: lines).map(_.replaceAll("\\p{C}", "?")).mkString("\n")
  }

  private def planBehind(cache: InMemoryRelation): Option[LogicalPlan] = cache.cachedPlan match {
    case adaptive: AdaptiveSparkPlanExec => adaptive.inputPlan.logicalLink
    case other => other.collectFirst(Function.unlift(_.logicalLink))
  }
}
