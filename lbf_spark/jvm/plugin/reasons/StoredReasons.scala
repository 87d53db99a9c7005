package lbfspark.plugin.reasons

// Why a file in the folder of stored filters is not used for a join.

/** It was built from this join's build side, and on its key. */
sealed abstract class ForThisJoin(file: String, why: String, cure: String = "")
    extends Reason(s"$file is not used: $why.", cure)

case class Stale(file: String) extends ForThisJoin(file, "stale")

case class OtherPredicate(file: String) extends ForThisJoin(file, "built under another predicate")

case class QueryIsNarrower(file: String)
    extends ForThisJoin(
      file,
      "this query joins only some of its keys, so the query's own filter drops more rows")

case class FewerKeyColumns(file: String)
    extends ForThisJoin(
      file,
      "the join has more key columns, so the query's own filter drops more rows",
      "Build it on all of them.")

case class ReadDifferently(file: String)
    extends ForThisJoin(
      file,
      "a column is now read with another type, stored name, time zone or reader setting",
      "Build it again under this query's settings.")

case class OtherKeyType(file: String) extends ForThisJoin(file, "of another key type")

case class DoesNotOpen(file: String, error: String) extends Reason(s"$file is not used: $error.")

case class FolderUnreadable(error: String)
    extends Reason(s"The stored filters can't be read: $error.")
