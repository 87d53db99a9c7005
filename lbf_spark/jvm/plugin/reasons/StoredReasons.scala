package lbfspark.plugin.reasons

// Why a file in the folder of stored filters is not used for a join.

/** It was built from this join's build side, and on its key. */
sealed abstract class ForThisJoin(file: String, why: String, cure: String = "")
    extends Reason(s"$file is not used: $why.", cure)

case class Stale(file: String) extends ForThisJoin(file, "stale")

case class RecordTooOld(file: String)
    extends ForThisJoin(
      file,
      "stale, since an earlier release recorded too little of its source",
      "Build it again.")

case class OtherPredicate(file: String) extends ForThisJoin(file, "built under another predicate")

case class OtherSchema(file: String)
    extends ForThisJoin(file, "built with another schema or other read options")

case class OtherKeyType(file: String) extends ForThisJoin(file, "of another key type")

case class DoesNotOpen(file: String, error: String) extends ForThisJoin(file, error)

case class NotAFilter(file: String) extends Reason(s"$file is not used: damaged, or no filter.")

case class FolderUnreadable(error: String)
    extends Reason(s"The stored filters can't be read: $error.")
