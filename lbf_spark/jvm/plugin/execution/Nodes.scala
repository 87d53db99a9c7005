package lbfspark.plugin.execution

import org.apache.spark.sql.catalyst.expressions.{Attribute, AttributeReference, Expression}
import org.apache.spark.sql.catalyst.plans.logical.{LogicalPlan, UnaryNode}
import org.apache.spark.sql.catalyst.plans.physical.HashPartitioning
import org.apache.spark.sql.execution.{SparkPlan, SparkStrategy}
import org.apache.spark.sql.execution.exchange.ShuffleExchangeExec
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types.BooleanType

/** For people. `signature` tells the same filter in another plan of the same DataFrame. */
case class Label(
    source: String, sourceKeys: String, target: String, targetKeys: String, note: String, signature: Int)

/**
 * Drops rows whose key `supply` rules out. `subquery` builds the filter, unless it is stored.
 * `isCopy` is set inside another filter's source, which reads the rows a second time.
 */
case class Probe(
    keys: Seq[Expression],
    supply: Supply,
    subquery: Option[Expression],
    mayRest: Boolean,
    isCopy: Boolean,
    label: Label,
    child: LogicalPlan) extends UnaryNode {
  override def output: Seq[Attribute] = child.output
  override def maxRows: Option[Long] = child.maxRows
  override def nodeName: String = "LbfProbe"
  override def argString(maxFields: Int): String = Probe.text(keys, label)
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}

object Probe {
  def text(keys: Seq[Expression], label: Label): String =
    s"lbf_probe(${keys.mkString(", ")}) from ${label.source}"
}

/** The root of a probe's subquery. Its child's columns are the key. */
case class BuildFilter(build: Build, child: LogicalPlan, result: Attribute = AttributeReference("built", BooleanType)())
    extends UnaryNode {
  override def output: Seq[Attribute] = Seq(result)
  override def producedAttributes = outputSet
  override def nodeName: String = "LbfBuild"
  override def argString(maxFields: Int): String = ""
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}

/** The very shuffle that a join will ask for, so that Spark runs it once for both. */
case class JoinShuffle(keys: Seq[Expression], child: LogicalPlan) extends UnaryNode {
  override def output: Seq[Attribute] = child.output
  override protected def withNewChildInternal(plan: LogicalPlan): LogicalPlan = copy(child = plan)
}

object Planning extends SparkStrategy {
  override def apply(plan: LogicalPlan): Seq[SparkPlan] = plan match {
    case p: Probe => Seq(ProbeExec(p.keys, p.supply, p.subquery, p.mayRest, p.isCopy, p.label, planLater(p.child)))
    case b: BuildFilter => Seq(BuildExec(b.build, b.output, planLater(b.child)))
    case s: JoinShuffle =>
      Seq(ShuffleExchangeExec(HashPartitioning(s.keys, SQLConf.get.numShufflePartitions), planLater(s.child)))
    case _ => Nil
  }
}
