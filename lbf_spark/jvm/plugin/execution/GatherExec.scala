package lbfspark.plugin.execution

import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.{SparkPlan, UnaryExecNode, WholeStageCodegenExec}
import org.apache.spark.sql.execution.exchange.{Exchange, ShuffleExchangeExec}

import lbfspark.plugin.filters.KeyTests

/** Stands right below a join's exchange, and sends its rows' keys to `gathering`. */
case class GatherExec(keys: Seq[Expression], gathering: Gathering, child: SparkPlan)
    extends UnaryExecNode
    with KeyTestExec {
  @transient override protected lazy val tests: Option[KeyTests] = Some(new Collectors(gathering))

  override def nodeName: String = "LbfGather"
  override def argString(maxFields: Int): String = s"lbf_gather(${keys.mkString(", ")})"
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)
}

object GatherExec {

  /**
   * The gatherings that an exchange feeds. Each learns of a shuffle, which a large filter is made
   * from.
   */
  def bind(exchange: Exchange): Seq[Gathering] = {
    def below(plan: SparkPlan): List[GatherExec] = plan match {
      case step: GatherExec => step :: below(step.child)
      case code: WholeStageCodegenExec => below(code.child)
      case _ => Nil
    }
    for (step <- below(exchange.child)) yield {
      Some(exchange).collect { case shuffle: ShuffleExchangeExec =>
        step.gathering.isWrittenTo(shuffle, step.boundKeys)
      }
      step.gathering
    }
  }
}
