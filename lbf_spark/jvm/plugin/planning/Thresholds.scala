package lbfspark.plugin.planning

/**
 * The sizes and times at which the plugin changes course. Each can be set as
 * `spark.lbf.threshold.NAME`, so that tests reach every path with small data. None bears on a row.
 */
final class Thresholds(setting: String => Option[String]) {
  private def number(name: String, default: Double): Double = {
    val value = setting(s"threshold.$name").fold(default)(_.toDouble)
    require(value >= 0, s"spark.lbf.threshold.$name must not be negative")
    value
  }

  private def count(name: String, default: Int): Int = number(name, default).toInt.max(1)

  /** How long every core idles between two stages. */
  val stageGapNanos: Double = number("stage_gap_nanos", 4e7)

  /** How many times more keys than the probe side's estimated rows make a filter hopeless. */
  val keysPerProbeRow: Double = number("keys_per_probe_row", 4)

  /** The share of the probe side's time that may go to waiting for a large build side. */
  val idleShare: Double = number("idle_share", 0.02)

  /** A build side is large once it has given this many keys for each row of the probe side. */
  val largeBuildShare: Double = number("large_build_share", 1.0 / 256)

  /** A probe side waits at least this long for its build side. */
  val leastWaitNanos: Double = number("least_wait_nanos", 1e9)

  /** The keys of a build side with at most this many rows cost next to nothing to gather. */
  val smallBuildRows: Double = number("small_build_rows", 1 << 17)

  /** A probe side with fewer rows is not worth skipping in by a mere guess. */
  val largeProbeRows: Double = number("large_probe_rows", 500000)

  /** A filter of more keys is made on the executors. */
  val keysOnDriver: Long = count("keys_on_driver", 8 << 20)

  val keysPerMessage: Int = count("keys_per_message", 1 << 15)

  /** After this many rows, a probe judges whether it drops enough of them. */
  val rowsPerWindow: Int = count("rows_per_window", 4096)
}
