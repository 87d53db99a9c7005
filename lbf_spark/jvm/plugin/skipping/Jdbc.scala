package lbfspark.plugin.skipping

import java.util.Locale

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.Attribute
import org.apache.spark.sql.execution.RowDataSourceScanExec
import org.apache.spark.sql.execution.datasources.jdbc.JDBCOptions
import org.apache.spark.sql.sources.PrunedFilteredScan
import org.apache.spark.sql.types._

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

  def offer(
      scan: RowDataSourceScanExec,
      column: Attribute,
      spans: Seq[(Long, Long)]): Option[Offer] =
    if (ReadTypes(column.dataType) && optionsOf(scan).exists(isKnown))
      Offer.of(column, spans, MostRanges)
    else None

  def read(scan: RowDataSourceScanExec, offers: Seq[Offer]): RDD[InternalRow] = {
    val filters = (scan.handledFilters ++ offers.map(_.sourceFilter)).toArray
    val rows = scan.relation
      .asInstanceOf[PrunedFilteredScan]
      .buildScan(scan.output.map(_.name).toArray, filters)
    rows.asInstanceOf[RDD[InternalRow]] // A JDBC relation gives internal rows under this type.
  }

  private def optionsOf(scan: RowDataSourceScanExec): Option[JDBCOptions] =
    Some(scan.relation)
      .filter(_.getClass.getSimpleName == "JDBCRelation")
      .map(relation =>
        relation.getClass.getMethod("jdbcOptions").invoke(relation).asInstanceOf[JDBCOptions])

  private def isKnown(options: JDBCOptions) = Databases.exists(options.url.startsWith) &&
    options.parameters.keys.forall(name => HarmlessOptions(name.toLowerCase(Locale.ROOT)))
}
