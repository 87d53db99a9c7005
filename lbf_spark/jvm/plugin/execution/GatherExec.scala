package lbfspark.plugin.execution

import scala.util.control.NonFatal

import org.apache.spark.{TaskContext, TaskKilledException}
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.{SparkPlan, UnaryExecNode}
import org.apache.spark.sql.execution.exchange.{Exchange, ShuffleExchangeExec}

import lbfspark.plugin.filters.KeyTestFactory
import lbfspark.plugin.gathering._
import lbfspark.plugin.reasons.{BuildSideNotRead, BuildSideReadInPart, MakingFailed}

/**
 * Stands right below a join's exchange, and reports its rows' keys to the `coordinator`. It is a
 * plain iterator, because only an iterator that has run out proves that its partition was read to
 * the end: generated code stops at a limit without saying so.
 *
 * Adaptive execution can decide to stream this side instead of broadcasting it. This step then
 * `isStreamed`. It joins the generated code, so that columns are computed no sooner than Spark
 * would compute them, and it can only test its keys against a filter that an equal side has made.
 */
case class GatherExec(
    keys: Seq[Expression],
    coordinator: FilterCoordinator,
    isStreamed: Boolean,
    child: SparkPlan)
    extends UnaryExecNode
    with KeyTestExec {

  @transient private lazy val reporters: Option[KeyReporters] =
    try Some(new KeyReporters(coordinator, keys.map(_.dataType).toArray, sparkContext))
    catch {
      case NonFatal(error) =>
        if (coordinator.abandonUnlessPublished(MakingFailed(error.toString))) throw error
        None
    }

  override def supportCodegen: Boolean = isStreamed

  override protected def tests: Option[KeyTestFactory] =
    if (coordinator.abandonUnlessPublished(BuildSideReadInPart())) reporters else None

  override protected def doExecute(): RDD[InternalRow] = {
    val rows = child.execute()
    if (rows.getNumPartitions == 0) coordinator.abandonUnlessPublished(BuildSideNotRead())
    reporters.fold(rows) { made =>
      rows.mapPartitionsWithIndex(new ReportKeys(boundKeys, made, rows.getNumPartitions))
    }
  }

  override def nodeName: String = s"Lbf${coordinator.origin.verb}"
  override def argString(maxFields: Int): String = s"lbf_gather(${keys.mkString(", ")})"
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)
}

object GatherExec {

  /**
   * The coordinators that an exchange feeds. If it is a shuffle, each is told of it, since a large
   * filter is made from the shuffle's rows.
   */
  def bind(exchange: Exchange): Seq[FilterCoordinator] = {
    def below(plan: SparkPlan): List[GatherExec] = plan match {
      case step: GatherExec => step :: below(step.child)
      case _ => Nil
    }
    for (step <- below(exchange.child)) yield {
      exchange match {
        case shuffle: ShuffleExchangeExec => step.coordinator.isWrittenTo(shuffle, step.boundKeys)
        case _ =>
      }
      step.coordinator
    }
  }
}

private final class ReportKeys(keys: Seq[Expression], reporters: KeyReporters, partitions: Int)
    extends ((Int, Iterator[InternalRow]) => Iterator[InternalRow])
    with Serializable {

  override def apply(index: Int, rows: Iterator[InternalRow]): Iterator[InternalRow] =
    new Iterator[InternalRow] {
      private val reporter = reporters.forPartition(index, partitions)
      private val rowKeys = new RowKeys(keys)
      TaskContext.get.addTaskCompletionListener(reporter)

      override def hasNext: Boolean = rows.hasNext || {
        // A reader may end quietly when its task is killed.
        if (TaskContext.get.isInterrupted) throw new TaskKilledException
        try reporter.reachedEnd()
        catch { case NonFatal(error) => reporter.giveUp(error) }
        false
      }

      override def next(): InternalRow = {
        val row = rows.next()
        try if (reporter.isActive) rowKeys.test(row, reporter)
        catch { case error @ (NonFatal(_) | _: LinkageError) => reporter.giveUp(error) }
        row
      }
    }
}
