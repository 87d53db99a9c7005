package lbfspark.plugin.planning

import java.util.Locale

import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.aggregate.{AggregateExpression, Collect}
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.unsafe.types.UTF8String

import lbfspark.plugin.graph.{Edge, Exchanges, Names, PlanPosition, Scans}
import lbfspark.plugin.reasons.{Reason, SideUnderestimated}

/**
 * Adaptive execution guesses a side's size from a shuffle inside it, and takes `explode` to add
 * nothing. Plain Spark may learn first that the other side is small, and broadcast that. A filter
 * changes which sizes it knows when, and so could make it broadcast a thousand times its guess.
 * Hence every step that follows a shuffle must be known to keep about the size of its input.
 */
object Growth {

  // Each gives a short value, or one about as long as its arguments.
  private val SizeKeeping = Seq(
    "cast coalesce if casewhen least greatest knownnotnull knownnullable",
    "min max first last any_value min_by max_by",
    "concat concat_ws substring substring_index upper lower initcap reverse trim ltrim rtrim",
    "split regexp_extract get_json_object from_json parse_url",
    "md5 sha1 sha2 hex date_format from_unixtime input_file_name",
    "array named_struct getstructfield getarrayitem getmapvalue element_at sort_array"
  ).flatMap(_.split(' ')).toSet

  private val MostConstantBytes = 256

  def whyNotWait(edge: Edge): Option[Reason] = {
    val atRisk = for {
      waiting <- edge.route if broadcastsOnAGuess
      side <- waiting.parent.get.children
      // Spark also takes back a broadcast, if a shuffle shows in time that the other side is smaller.
      if side.exchange.exists(!_.isBroadcast || mayShuffle(waiting)) && mayGrowAfterAShuffle(side)
    } yield SideUnderestimated(Names.tables(side.node))
    atRisk.headOption
  }

  /** A guess is held against the plain threshold, and a shuffle's size against the adaptive one. */
  private def broadcastsOnAGuess: Boolean = {
    val conf = SQLConf.get
    val adaptive = conf.getConf(SQLConf.ADAPTIVE_AUTO_BROADCASTJOIN_THRESHOLD)
    val mayBroadcast = conf.autoBroadcastJoinThreshold >= 0 || adaptive.exists(_ >= 0)
    conf.adaptiveExecutionEnabled && mayBroadcast
  }

  private def mayGrowAfterAShuffle(step: PlanPosition): Boolean =
    if (keepsSize(step.node)) step.children.exists(mayGrowAfterAShuffle) else mayShuffle(step)

  private def mayShuffle(step: PlanPosition): Boolean = step.node match {
    case _: LeafNode | _: Project | _: Filter | _: Union | _: Expand | _: Generate | _: Sample |
        _: BaseEvalPython | _: MapInPandas =>
      step.children.exists(mayShuffle)
    case _: Join => step.children.exists(side => Exchanges.isShuffled(side) || mayShuffle(side))
    case _ => true
  }

  private def keepsSize(step: LogicalPlan): Boolean = step match {
    case _: LeafNode | _: Filter | _: Sort | _: Union | _: Sample | _: WindowGroupLimit => true
    case _: LocalLimit | _: GlobalLimit | _: Offset | _: CollectMetrics => true
    case _: RepartitionOperation | _: RebalancePartitions => true
    case _: Join => true // Spark's guess is the product of its sides.
    case _: Project | _: Aggregate | _: Expand | _: BaseEvalPython =>
      step.expressions.forall(keepsSize(_))
    case window: Window => window.windowExpressions.forall(keepsSize(_))
    case _ => false
  }

  private def keepsSize(value: Expression): Boolean = value match {
    case _ if UnsafeRow.isMutable(value.dataType) => true // It has a fixed width.
    case _: Attribute | Literal(null, _) => true
    case Literal(text: UTF8String, _) => text.numBytes <= MostConstantBytes
    case Scans.Padded(_, width) => width <= MostConstantBytes
    case _: UserDefinedExpression => false
    case Alias(child, _) => keepsSize(child)
    // Any other function may give one long value to every row of its window.
    case WindowExpression(shifted @ (_: Lag | _: Lead), _) => shifted.children.forall(keepsSize(_))
    case call: AggregateExpression =>
      call.aggregateFunction match {
        case list: Collect[_] => list.children.forall(keepsSize(_))
        case function => keepsSize(function)
      }
    case _ =>
      SizeKeeping(value.prettyName.toLowerCase(Locale.ROOT)) && value.children.forall(keepsSize(_))
  }
}
