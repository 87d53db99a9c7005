package lbfspark.plugin.skipping

import java.util.Locale

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.execution.{RowDataSourceScanExec, SparkPlan}
import org.apache.spark.sql.execution.datasources.jdbc.JDBCOptions
import org.apache.spark.sql.sources.PrunedFilteredScan
import org.apache.spark.sql.types._

import lbfspark.plugin.filters.Span

/** Ranges as a WHERE clause. Text never goes to a database, whose order may differ from Spark's. */
private[skipping] object Jdbc {
  private val MostRanges = 100
  private val Databases = Seq("jdbc:postgresql:", "jdbc:derby:")
  private val ReadTypes = Set[DataType](ShortType, IntegerType, LongType, DateType)
  private val HarmlessOptions =
    Set("url", "dbtable", "query", "driver", "user", "password", "applicationname") ++
      Set(
        "partitioncolumn",
        "lowerbound",
        "upperbound",
        "numpartitions",
        "fetchsize",
        "querytimeout",
        "currentschema") ++
      Set("ssl", "sslmode", "sslcert", "sslkey", "sslrootcert", "connecttimeout", "sockettimeout")

  def compares(column: Attribute): Boolean = ReadTypes(column.dataType)

  def narrowed(scan: RowDataSourceScanExec, wanted: Seq[Wanted]): Option[SparkPlan] = {
    val offers =
      wanted.flatMap(each => Offer.of(each, Span.coarsened(each.domain.spans, MostRanges)))
    Some(scan).filter(_ => offers.nonEmpty && optionsOf(scan).exists(isKnown)).map { _ =>
      val rows = scan.relation
        .asInstanceOf[PrunedFilteredScan]
        .buildScan(
          scan.output.map(_.name).toArray,
          (scan.handledFilters ++ offers.map(_.inARange)).toArray)
      scan.copy(rdd =
        rows.asInstanceOf[RDD[InternalRow]]) // They are internal rows under this type.
    }
  }

  private def optionsOf(scan: RowDataSourceScanExec): Option[JDBCOptions] =
    Some(scan.relation)
      .filter(_.getClass.getSimpleName == "JDBCRelation")
      .map(relation =>
        relation.getClass.getMethod("jdbcOptions").invoke(relation).asInstanceOf[JDBCOptions])

  private def isKnown(options: JDBCOptions) = Databases.exists(options.url.startsWith) &&
    options.parameters.keys.forall(name => HarmlessOptions(name.toLowerCase(Locale.ROOT)))
}
