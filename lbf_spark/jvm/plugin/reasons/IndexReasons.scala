package lbfspark.plugin.reasons

// Why a query does without an index of its table.

sealed abstract class IndexNotUsed(index: String, why: String, cure: String)
    extends Reason(s"The index $index is not used: $why.", cure)

case class IndexUnreadable(index: String, error: String)
    extends IndexNotUsed(index, error, "Index the table again; if that fails, delete this index.")

case class IndexSecretUnreadable(index: String, error: String)
    extends IndexNotUsed(index, error, "")

case class IndexOfAnotherSecret(index: String)
    extends IndexNotUsed(index, "another secret built it", "Add that one to spark.lbf.secret.")

case class ColumnReadDifferently(index: String, column: String)
    extends IndexNotUsed(
      index,
      s"$column is now read with another type, from another stored column, or under other settings",
      "Index the table again.")

case class NoKeysToLookUp(index: String, columns: String)
    extends IndexNotUsed(
      index,
      s"the query gives it no values of $columns to look up",
      "Compare each such column itself, with = or IN, or join on it.")

case class KeysAreEverywhere()
    extends Reason("Its keys lie in nearly every file, or nearly every part of each.")

case class ScanIsCheaper()
    extends Reason("Looking up so many keys would cost too much beside this scan's few files.")

case class TooManyCombinations(index: String)
    extends IndexNotUsed(
      index,
      "the listed values make too many combinations to look up for this scan",
      "Join to a table of the wanted keys.")

case class TooManyKeysToTestRows()
    extends Reason(
      "Below an aggregate, window or outer join, an index takes only as many keys as the driver holds.",
      "Give the driver more memory.")

case class MoreKeysThanIndexed(index: String)
    extends IndexNotUsed(index, "by estimate, the other side has more rows", Cures.Force)

case class FunctionNotIndexed()
    extends Reason(
      "A computed key must be a struct's field, or lower, upper, trim, md5 or sha1 of one column.")

case class FormatNotIndexed()
    extends Reason("Only Parquet, ORC, Delta and Iceberg tables can be indexed.")
