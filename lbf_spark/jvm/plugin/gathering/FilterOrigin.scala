package lbfspark.plugin.gathering

import scala.util.Try

import org.apache.spark.SparkContext
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.types.DataType

import lbfspark.plugin.filters._
import lbfspark.plugin.indexes.{FileChoice, IndexLookUp}
import lbfspark.plugin.reasons.{BuildSideEndedLate, TooManyKeysToTestRows, TooManyRanges}

/** What a build side's tasks report, and how a filter comes of that. */
sealed trait FilterOrigin {
  type Reporters = DriverLink => KeyReporter

  def limits: KeyLimits

  /** Names the build side's step in the plan. */
  def verb: String = "Gather"

  /** Called on the driver. The function that it gives is sent to the tasks. */
  def reporters(context: SparkContext, kinds: Array[DataType]): Reporters

  /** None if the keys were too many for the driver, so that a job must read them again. */
  def onDriver(context: SparkContext, keys: Collecting): Option[JoinFilter]

  /** That job. `rows` are those of the build side's shuffle. */
  def onExecutors(rows: RDD[InternalRow], bound: Seq[Expression], keys: Collecting): JoinFilter =
    PassAll(BuildSideEndedLate())

  /**
   * Whether a filter in use passes keys that came after it was made. None if there's no telling.
   */
  def holds(filter: JoinFilter, keys: Array[Long]): Option[Boolean]
}

/** The filter is made from the keys that the tasks send. */
final class InQueryOrigin(builder: FilterBuilder, val limits: KeyLimits) extends FilterOrigin {
  override def reporters(context: SparkContext, kinds: Array[DataType]): Reporters = {
    val sent = builder // The function must not hold this object.
    new KeySender(_, sent)
  }

  override def onDriver(context: SparkContext, keys: Collecting) =
    if (keys.holdsEveryKey) Some(builder.onDriver(context, keys.chunks.toArray, keys.columns))
    else None

  override def onExecutors(rows: RDD[InternalRow], bound: Seq[Expression], keys: Collecting) =
    builder.onExecutors(rows, bound, keys.keyCount, keys.columns)

  override def holds(filter: JoinFilter, keys: Array[Long]) = Some(builder.holdsAll(filter, keys))
}

/** The filter is the union of the ranges that the tasks send, each as its two ends. */
final class RangeOrigin(ends: RangeEnds) extends FilterOrigin {
  private val MostRanges = 250000

  override def limits: KeyLimits = KeyLimits.onlyOnDriver(2L * MostRanges)

  override def reporters(context: SparkContext, kinds: Array[DataType]): Reporters = {
    val sent = ends
    new RangeSender(_, sent, kinds)
  }

  override def onDriver(context: SparkContext, keys: Collecting) = Some(
    if (!keys.holdsEveryKey) PassAll(TooManyRanges())
    else RangeFilter(ColumnDomain.ofBounds(context, keys.chunks.flatten.toArray)))

  override def holds(filter: JoinFilter, keys: Array[Long]) =
    filter.domain(0).map(all => keys.grouped(2).forall(ends => all.holds(Span(ends(0), ends(1)))))
}

/**
 * The filter exists already, and the tasks confirm that it holds their keys. They also report the
 * values at the positions in `skipping`, by which a scan can skip.
 */
final class StoredOrigin(val ship: SparkContext => JoinFilter, skipping: Set[Int])
    extends FilterOrigin {
  override def limits: KeyLimits = KeyLimits.onlyOnDriver(Long.MaxValue)

  override def verb: String = "Check"

  override def reporters(context: SparkContext, kinds: Array[DataType]): Reporters = {
    val (filter, positions) = (ship(context), skipping)
    new KeyChecker(_, filter, kinds, positions)
  }

  override def onDriver(context: SparkContext, keys: Collecting) =
    Some(WithDomains(ship(context), ColumnDomain.ofSummaries(context, keys.columns)))

  override def holds(filter: JoinFilter, keys: Array[Long]) = Some(false) // Its tasks send none.
}

/** The filter is a `FileChoice`: the tasks send each key's location in the probe side's index. */
final class IndexOrigin(lookUp: IndexLookUp, testsRows: Boolean, val limits: KeyLimits)
    extends FilterOrigin {
  override def reporters(context: SparkContext, kinds: Array[DataType]): Reporters = {
    val locators = lookUp.index.locators(context)
    new LocationSender(_, locators, kinds)
  }

  override def onDriver(context: SparkContext, keys: Collecting) =
    if (keys.holdsEveryKey) Some(lookUp.onDriver(context, keys.chunks, testsRows))
    else Some(PassAll(TooManyKeysToTestRows())).filter(_ => testsRows)

  override def onExecutors(rows: RDD[InternalRow], bound: Seq[Expression], keys: Collecting) =
    lookUp.onExecutors(rows, bound, keys.keyCount)

  // Later runs of the index job may have deleted the parts that this must read.
  override def holds(filter: JoinFilter, keys: Array[Long]) =
    Try(filter.asInstanceOf[FileChoice].covers(keys, testsRows)).toOption
}
