package lbfspark.plugin.reasons

// Why a filter that was planned passes every row. Each cause follows "passes every row: ".

case class OverMemoryLimit()
    extends Reason(
      "the filter would be larger than spark.lbf.memory_limit",
      "Raise that limit, and the driver's memory.")

case class MoreKeysThanRows()
    extends Reason(
      "its build side has more keys than its probe side has rows",
      "Name the smaller side in the hint LBF(table).")

case class BuildSideNotRead() extends Reason("its build side was empty, or had not run yet")

case class WaitedLongEnough()
    extends Reason(
      "waiting longer for its build side would have cost more than it could save",
      "With the hint LBF(table), it waits to the end.")

case class BuildSideReadInPart() extends Reason("Spark need not read its build side to the end")

case class BroadcastTooLarge()
    extends Reason(
      "its broadcast has more keys than the driver has room for",
      "Give the driver more memory.")

case class TooManyRanges() extends Reason("its build side has over 250,000 separate ranges")

case class BuildSideComputedTwice()
    extends Reason("part of its large build side was computed twice")

case class BuildSideEndedLate() extends Reason("its large build side ended late")

case class StoredFilterLacksKey()
    extends Reason("its build side has a key that the stored filter lacks", "Build it again.")

case class MakingFailed(error: String) extends Reason(s"it could not be made ($error)")
