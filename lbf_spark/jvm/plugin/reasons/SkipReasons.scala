package lbfspark.plugin.reasons

// Why a scan leaves no data unread by a key. Its rows can still be filtered.

sealed abstract class NotSkipped(cause: String, cure: String = "")
    extends Reason(s"No data is skipped, since $cause.", cure)

case class SkippingOff() extends NotSkipped("spark.lbf.skip is false", "Unset it.")

case class UntestedSpark(version: String, newest: String)
    extends NotSkipped(
      s"this format is tested up to Spark $newest, and this is Spark $version",
      "Upgrade lbf-spark.")

/** A switch that turns pushdown off, or a mode of a reader that no test covers. */
case class ReaderSetting(name: String)
    extends NotSkipped(s"the table is read with $name set", "Unset it, if you can.")

case class NoStatistics(column: String)
    extends NotSkipped(
      s"this format keeps no statistics of $column",
      "Partition the table by it, or store the table as Parquet.")

case class UncomparedType(column: String, dataType: String)
    extends NotSkipped(
      s"$column has the type $dataType, which is not skipped by in this table",
      "An int or a bigint always is.")

case class NotAStoredColumn(column: String)
    extends NotSkipped(s"$column may hold other values than the files store under that name")

case class UntestedDatabase() extends NotSkipped("only PostgreSQL and Derby are sent key ranges")

case class StoragePartitionedJoin()
    extends NotSkipped(
      "Spark may join this table by its stored partitions",
      "Unset spark.sql.iceberg.planning.preserve-data-grouping.")

case class ComputedKey() extends NotSkipped("the key is computed", "Store it in a column.")

case class NestedKey()
    extends NotSkipped(
      "a struct's field is skipped by only in Parquet, and in Delta with no mapping")

case class KeyNeedsAllItsRows()
    extends NotSkipped("only one integer is skipped by below an aggregate, window or outer join")

case class NullsInCompositeKey()
    extends NotSkipped("the key has several columns, and its rows with a NULL are needed")
