package lbfspark.plugin.execution

import scala.reflect.ClassTag

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.catalyst.trees.TreeNodeTag
import org.apache.spark.sql.execution.{SparkPlan, UnaryExecNode}

/**
 * Where a filter leaves a stage with no rows, Spark replaces the steps above it by a table with no
 * partition. The plain query has empty ones, and `rdd.top` for one fails without any.
 */
case class OnePartitionExec(child: SparkPlan) extends UnaryExecNode {
  override def output: Seq[Attribute] = child.output
  override def nodeName: String = "LbfNoRows"
  override def executeCollect(): Array[InternalRow] = child.executeCollect()
  override protected def doExecute(): RDD[InternalRow] = OnePartitionExec.atLeast(child.execute())
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)
}

private object OnePartitionExec {
  // Spark copies a step's tags to whatever replaces it.
  private val isAboveAProbe = TreeNodeTag[Unit]("lbf_above_a_probe")

  def standsInIfEmptied(step: LogicalPlan): Unit = step.setTagValue(isAboveAProbe, ())

  def standsInFor(step: LogicalPlan): Boolean =
    Set("EmptyRelation", "LocalRelation")(step.nodeName) && step.getTagValue(isAboveAProbe).nonEmpty

  def atLeast[A: ClassTag](rows: RDD[A]): RDD[A] =
    if (rows.getNumPartitions > 0) rows else rows.context.parallelize(Seq.empty[A], 1)
}
