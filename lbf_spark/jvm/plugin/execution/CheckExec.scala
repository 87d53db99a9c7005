package lbfspark.plugin.execution

import org.apache.spark.TaskContext
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.{SparkPlan, UnaryExecNode}
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.filters._

/**
 * Tests a stored filter's own source against it, as the join reads that source. The filter was
 * shown to cover the files, but a file can be overwritten between that proof and a task's reading
 * of it.
 */
case class CheckExec(keys: Seq[Expression], supply: Supply, child: SparkPlan)
    extends UnaryExecNode
    with KeyTestExec {
  override protected def tests: Option[KeyTests] =
    supply.outcome(sparkContext).filter.map(Checks(_, keys.map(_.dataType).toArray))

  override def nodeName: String = "LbfCheck"
  override def argString(maxFields: Int): String = keys.mkString(", ")
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)
}

private case class Checks(filter: Shipped, kinds: Array[DataType]) extends KeyTests {
  override protected def open(task: TaskContext): KeyTest = new KeyTest {
    private val members = filter.open(kinds)

    override def get(): KeyReader = members.reader
    override def test(key: Long): Boolean = members.contains(key) || lacking
    override def getAsBoolean: Boolean = members.contains() || lacking
    override def onTaskCompletion(task: TaskContext): Unit = ()
  }

  private def lacking: Nothing = throw new IllegalStateException(
    "lbf-spark error: A table has changed under this query, and holds a key that its stored " +
      "filter lacks. Make the DataFrame again, and rebuild the filter.")
}
