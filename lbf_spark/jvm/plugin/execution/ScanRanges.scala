package lbfspark.plugin.execution

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.{CatalystTypeConverters, InternalRow}
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.util.QuotingUtils
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.datasources.jdbc.JDBCOptions
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}
import org.apache.spark.sql.sources
import org.apache.spark.sql.types._
import org.apache.spark.sql.vectorized.ColumnarBatch

import lbfspark.plugin.rules.Safety

/**
 * Gives a scan the ranges that a finished build found, so that it skips the rest unread. A range
 * goes only to a reader that is known to order the column as Spark does.
 */
object ScanRanges {
  val ShortList = 100
  private val MostForFiles = 8
  private val Days = (-25567L, 2932896L) // 1900 to 9999, where no calendar is rebased
  private val Databases = Seq("jdbc:postgresql:", "jdbc:derby:")

  case class Offer(column: Attribute, spans: Seq[(Any, Any)])

  def offer(probe: ProbeExec): Option[Offer] = scanUnder(probe).flatMap(offer(probe, _))

  /** The scan's rows, if this probe or one below it has ranges for it. */
  def narrowed(top: ProbeExec): Option[RDD[InternalRow]] = scanUnder(top).flatMap { scan =>
    val offers = top.collect { case probe: ProbeExec => probe.offer }.flatten
    Some(scan).filter(_ => offers.nonEmpty).collect {
      case files: FileSourceScanExec => readFiles(files, offers)
      case table: RowDataSourceScanExec => readDatabase(table, offers)
    }
  }

  /** The scan that feeds the same generated loop. */
  private def scanUnder(plan: SparkPlan): Option[SparkPlan] = plan match {
    case _: ProbeExec | _: FilterExec | _: ProjectExec if isPure(plan) => scanUnder(plan.children.head)
    case ColumnarToRowExec(InputAdapter(scan: FileSourceScanExec)) => Some(scan)
    case _: RowDataSourceScanExec => Some(plan)
    case _ => None
  }

  private def isPure(plan: SparkPlan) = plan.expressions.forall(_.deterministic)

  private def offer(probe: ProbeExec, scan: SparkPlan): Option[Offer] = {
    val column = probe.keys match {
      case Seq(column: Attribute) => Some(column)
      case Seq(cast: Cast) if widens(cast.child.dataType, cast.dataType) =>
        Some(cast.child).collect { case column: Attribute => column }
      case _ => None
    }
    for {
      column <- column.flatMap(wanted => scan.output.find(_.exprId == wanted.exprId))
      keys <- capacity(scan, column).map(merged(probe.outcome.spans, _))
      if keys.nonEmpty && !skipsNothing(scan, column, keys)
      spans = keys.map { case (low, high) => (value(low, column), value(high, column)) }
      if spans.forall { case (low, high) => low.nonEmpty && high.nonEmpty }
    } yield Offer(column, spans.map { case (low, high) => (low.get, high.get) })
  }

  private def skipsNothing(scan: SparkPlan, column: Attribute, spans: Seq[(Long, Long)]) = scan match {
    case files: FileSourceScanExec => Footers.lieWithin(files.relation, column.name, spans)
    case _ => false
  }

  private def widens(from: DataType, to: DataType) =
    Seq(ByteType, ShortType, IntegerType, LongType).dropWhile(_ != from).contains(to)

  private def capacity(scan: SparkPlan, column: Attribute): Option[Int] = scan match {
    case files: FileSourceScanExec if Safety.isColumnar(files.relation) &&
        files.relation.schema.fieldNames.contains(column.name) =>
      Some(MostForFiles)
    case table: RowDataSourceScanExec if table.relation.getClass.getSimpleName == "JDBCRelation" =>
      val options = table.relation.getClass.getMethod("jdbcOptions").invoke(table.relation).asInstanceOf[JDBCOptions]
      val isKnown =
        Databases.exists(options.url.startsWith) && options.customSchema.isEmpty && options.pushDownPredicate
      Some(ShortList).filter(_ => isKnown && column.dataType != TimestampType)
    case _ => None
  }

  /** Closes the narrowest gaps. */
  private def merged(spans: Seq[(Long, Long)], most: Int): Seq[(Long, Long)] = {
    val byGap = spans.indices.drop(1).sortBy(at => spans(at - 1)._2.toDouble - spans(at)._1)
    val starts = spans.indices.take(1) ++ byGap.take(most - 1).sorted
    starts.zip(starts.drop(1) :+ spans.size).map { case (first, next) => (spans(first)._1, spans(next - 1)._2) }
  }

  private def value(key: Long, column: Attribute): Option[Any] = {
    def within(unit: Long) = Some(key).filter(_ => key >= Days._1 * unit && key <= Days._2 * unit)
    column.dataType match {
      case LongType => Some(key)
      case IntegerType => Some(key.max(Int.MinValue).min(Int.MaxValue).toInt)
      case ShortType => Some(key.max(Short.MinValue).min(Short.MaxValue).toShort)
      case DateType => within(1).map(_.toInt)
      case TimestampType => within(86400000000L)
      case _ => None
    }
  }

  private def readFiles(scan: FileSourceScanExec, offers: Seq[Offer]): RDD[InternalRow] = {
    def predicate(offer: Offer): Expression = {
      def bound(value: Any) = Literal(value, offer.column.dataType)
      offer.spans.foldLeft[Expression](IsNull(offer.column)) { case (others, (low, high)) =>
        Or(others, And(GreaterThanOrEqual(offer.column, bound(low)), LessThanOrEqual(offer.column, bound(high))))
      }
    }
    val (onFolders, onData) = offers.partition(o => scan.relation.partitionSchema.fieldNames.contains(o.column.name))
    val narrow = scan.copy(
      partitionFilters = scan.partitionFilters ++ onFolders.map(predicate),
      dataFilters = scan.dataFilters ++ onData.map(predicate))
    val batches = narrow.executeColumnar().map(new CountRows(scan.metrics("numOutputRows")))
    // The SQL tab shows the scan that was planned.
    val listed = for ((name, metric) <- narrow.metrics.toSeq if metric.value > 0) yield {
      scan.metrics(name).set(metric.value)
      scan.metrics(name)
    }
    val context = scan.session.sparkContext
    SQLMetrics.postDriverMetricUpdates(context, context.getLocalProperty(SQLExecution.EXECUTION_ID_KEY), listed)
    batches.asInstanceOf[RDD[InternalRow]] // Generated code takes batches under this type.
  }

  private def readDatabase(scan: RowDataSourceScanExec, offers: Seq[Offer]): RDD[InternalRow] = {
    val ranges = offers.map { offer =>
      val name = QuotingUtils.quoteIfNeeded(offer.column.name)
      def bound(value: Any) = CatalystTypeConverters.convertToScala(value, offer.column.dataType)
      offer.spans.foldLeft[sources.Filter](sources.IsNull(name)) { case (others, (low, high)) =>
        sources.Or(others,
          sources.And(sources.GreaterThanOrEqual(name, bound(low)), sources.LessThanOrEqual(name, bound(high))))
      }
    }
    val relation = scan.relation.asInstanceOf[sources.PrunedFilteredScan]
    // A JDBC relation gives internal rows under this type.
    relation.buildScan(scan.output.map(_.name).toArray, (scan.handledFilters ++ ranges).toArray)
      .asInstanceOf[RDD[InternalRow]]
  }
}

private final class CountRows(rows: SQLMetric) extends (ColumnarBatch => ColumnarBatch) with Serializable {
  override def apply(batch: ColumnarBatch): ColumnarBatch = {
    rows += batch.numRows
    batch
  }
}
