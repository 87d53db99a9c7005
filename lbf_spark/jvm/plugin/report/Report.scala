package lbfspark.plugin.report

import com.fasterxml.jackson.databind.{JsonNode, ObjectMapper}
import com.fasterxml.jackson.databind.node.{ArrayNode, ObjectNode}
import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.plans.logical.{Join, LogicalPlan, OneRowRelation}
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.execution.CommandExecutionMode
import org.apache.spark.sql.execution.adaptive.AdaptiveSparkPlanExec
import org.apache.spark.sql.execution.columnar.InMemoryRelation

import lbfspark.plugin.graph.{Names, PlanPosition, Safety}
import lbfspark.plugin.reasons.{CachedWhileOff, Reason}

/** The facts behind `lbf.explain`. */
object Report {

  /** On each join that the rule looked at: why it has no filter, or None if it has one. */
  val decision: TreeNodeTag[Option[Reason]] = TreeNodeTag("lbf_decision")

  /**
   * Optimises a copy, since a DataFrame keeps the first plan that it is asked for. No command is
   * run.
   */
  def of(
      session: SparkSession,
      analyzed: LogicalPlan,
      isEnabled: Boolean,
      warnings: Seq[String]): JsonNode = ofOptimized(
    session.sessionState.executePlan(analyzed, CommandExecutionMode.SKIP).optimizedPlan,
    isEnabled,
    warnings)

  def ofOptimized(optimized: LogicalPlan, isEnabled: Boolean, warnings: Seq[String]): ObjectNode = {
    val root = new ObjectMapper().createObjectNode().put("enabled", isEnabled)
    val (filters, joins) = (root.putArray("filters"), root.putArray("joins"))
    val indexes = root.putArray("indexes")
    warnings.foldLeft(root.putArray("warnings"))(_ add _)

    def addFilter(label: Label): Unit = {
      val entry = filters.addObject()
      entry.put("build", label.build).put("build_keys", label.buildKeys)
      entry
        .put("probe", label.probe)
        .put("probe_keys", label.probeKeys)
        .put("note", Wording.note(label))
      entry.put("description", Wording.filter(label, Runs.last(label)))
      for (run <- Runs.last(label)) {
        entry.put("kind", run.kind).put("bytes", run.bytes).put("ranges", run.ranges)
        entry.put("tested", run.counts.tested.value).put("kept", run.counts.kept.value)
        entry.put("code", run.passesAll.fold("")(_.code))
        for (count <- Seq("files", "groups", "bytes"))
          entry.put(s"${count}_skipped", run.skipped(count))
        entry.put("bytes_before_skipping", run.skipped("seen"))
      }
    }

    def addJoin(join: Join, reason: Option[Reason]): Unit = {
      val (left, right, on) = partsOf(join)
      val entry = joins.addObject().put("left", left).put("right", right).put("on", on)
      entry.put("reason", reason.fold("")(_.message)).put("is_unsafe", reason.exists(_.isUnsafe))
      entry.put("code", reason.fold("")(_.code)).put("cure", reason.fold("")(_.cure))
      entry.put("description", s"${nameOf(join)}. ${entry.get("reason").asText}")
    }

    def visit(plan: LogicalPlan, isCached: Boolean): Unit = plan.foreachUp { node =>
      PlanPosition.subqueriesOf(node).foreach(visit(_, isCached))
      node.getTagValue(IndexReport.refusals).toSeq.flatten.foreach(IndexReport.add(indexes, _))
      node match {
        case probe: Labelled if probe.label.index.nonEmpty => IndexReport.add(indexes, probe.label)
        case probe: Labelled => addFilter(probe.label)
        case cache: InMemoryRelation => planBehind(cache).foreach(visit(_, isCached = true))
        case join: Join =>
          val unseen = Some(Some(CachedWhileOff())).filter(_ => isCached && isEnabled)
          join.getTagValue(decision).orElse(unseen).foreach(addJoin(join, _))
        case _ =>
      }
    }

    visit(optimized, isCached = false)
    val off = "It is off: call lbf.enable(spark), or SET spark.lbf.enabled=true."
    root.put("remark", if (joins.size > 0) "" else if (isEnabled) "It has no join." else off)
  }

  /** One report of several queries. `remark` is shown if they have nothing to report. */
  def merged(reports: Seq[JsonNode], remark: String): JsonNode = {
    val all = ofOptimized(OneRowRelation(), isEnabled = true, Nil)
    for (report <- reports) all.fieldNames.forEachRemaining { name =>
      (all.get(name), report.get(name)) match {
        case (items: ArrayNode, more: ArrayNode) => items.addAll(more)
        case _ =>
      }
    }
    all.put("remark", if (isEmpty(all)) remark else "")
  }

  def isEmpty(report: JsonNode): Boolean = {
    var items = 0
    report.forEach(items += _.size)
    items == 0
  }

  def nameOf(join: Join): String = {
    val (left, right, on) = partsOf(join)
    s"$left with $right${if (on.isEmpty) "" else s" on $on"}"
  }

  private def partsOf(join: Join): (String, String, String) = {
    val pairs = Safety.equalities(join)
    def owner(side: Int) = Names.owner(join.children(side), pairs.headOption.map(_(side)))
    val on = pairs.map(_.map(key => Names.keys(Seq(key), join)).mkString(" = ")).mkString(", ")
    (owner(0), owner(1), on)
  }

  /** Laid out as Python prints it. */
  def text(report: JsonNode): String = {
    def items(name: String) = (0 until report.get(name).size).map(report.get(name).get(_)).distinct
    val leftAlone = items("joins").filter(_.get("code").asText.nonEmpty)
    val described =
      (items("indexes").map("index" -> _) ++ items("filters").map("filter" -> _) ++ leftAlone.map(
        "left alone" -> _)).map { case (label, item) =>
        label -> item.get("description").asText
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
