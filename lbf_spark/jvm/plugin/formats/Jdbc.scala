package lbfspark.plugin.formats

import java.util.Locale

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.{RowDataSourceScanExec, SparkPlan}
import org.apache.spark.sql.execution.datasources.LogicalRelation
import org.apache.spark.sql.execution.datasources.jdbc.JDBCOptions
import org.apache.spark.sql.sources.PrunedFilteredScan
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Span
import lbfspark.plugin.reasons._
import lbfspark.plugin.shims.Reflection.call
import lbfspark.plugin.skipping._

/** A database has no files, and skips rows by a WHERE. Its order of text may not be Spark's. */
object Jdbc extends TableFormat {
  private val MostRanges = 100
  private val Databases = Seq("jdbc:postgresql:", "jdbc:derby:")
  private val ComparedTypes = Set[DataType](ShortType, IntegerType, LongType, DateType)
  private val KnownOptions =
    Set("url", "dbtable", "query", "driver", "user", "password", "applicationname") ++
      Set("partitioncolumn", "lowerbound", "upperbound", "numpartitions", "fetchsize") ++
      Set("querytimeout", "currentschema", "connecttimeout", "sockettimeout") ++
      Set("ssl", "sslmode", "sslcert", "sslkey", "sslrootcert")

  override def recognises(table: LogicalPlan): Boolean = table match {
    case leaf: LogicalRelation => leaf.relation.getClass.getSimpleName == "JDBCRelation"
    case _ => false
  }

  override def files(table: LogicalPlan, predicates: Seq[Expression]): Seq[DataFile] = Nil
  override def readingOnly(scan: SparkPlan, metrics: SkipMetrics)(keep: DataFile => Boolean) = scan

  override def whyNotSkipped(table: LogicalPlan, column: Attribute): Option[Reason] = {
    val relation = table.asInstanceOf[LogicalRelation].relation
    val options = call(relation, "jdbcOptions").asInstanceOf[JDBCOptions]
    val unknown = options.parameters.keys.find(key => !KnownOptions(key.toLowerCase(Locale.ROOT)))
    unless(Databases.exists(options.url.startsWith))(UntestedDatabase())
      .orElse(unknown.map(ReaderSetting))
      .orElse(unlessCompared(column, ComparedTypes(column.dataType)))
  }

  override def skipping(scan: SparkPlan, all: Seq[ColumnFilter], metrics: SkipMetrics): SparkPlan =
    scan match {
      case planned: RowDataSourceScanExec =>
        val ranges = all
          .filter(_.isComparable())
          .flatMap(filter => RangePredicate.of(filter, storedSpans(filter), MostRanges))
        val where = (planned.handledFilters ++ ranges.map(_.inARange)).toArray
        val database = planned.relation.asInstanceOf[PrunedFilteredScan]
        val rows = database.buildScan(planned.output.map(_.name).toArray, where)
        planned.copy(rdd = rows.asInstanceOf[RDD[InternalRow]]) // They are, whatever the type says.
      case other => other
    }

  /**
   * A driver reads a date as midnight in its JVM's zone. If that zone skipped the day, as Samoa did
   * 2011-12-30, Spark gets the next one. Derby reads the bounds that we send in the same way. So
   * each range starts two days earlier.
   */
  private def storedSpans(filter: ColumnFilter): IndexedSeq[Span] =
    if (filter.dataType != DateType) filter.domain.spans
    else
      Span.union(filter.domain.spans.map { days =>
        days.copy(low = days.low.asInstanceOf[Long].max(Long.MinValue + 2) - 2)
      })
}
