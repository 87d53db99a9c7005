package lbfspark.plugin.report

import java.util.Locale

/** A filter in words, for `lbf.explain` and for `lbf_explain` in SQL. */
private object Wording {
  private val LittleSkipped = 0.1

  def filter(label: Label, run: Option[Run]): String = {
    val route = s"${label.source} (${label.sourceKeys}) -> ${label.target} (${label.targetKeys})"
    val notes = Seq(label.note).filter(_.nonEmpty) ++ run.flatMap(advice(label, _))
    (route +: run.fold(Seq("not run yet"))(facts))
      .mkString(", ") + notes.map(" " + _).mkString.replaceFirst(" ", ". ")
  }

  private def facts(run: Run): Seq[String] = {
    val (tested, kept) = (run.tested.value, run.kept.value)
    val skipped =
      written("%,d files and %,d row groups", run.skipped("files"), run.skipped("groups"))
    Seq(
      true -> run.kind,
      (run.bytes > 0) -> size(run.bytes),
      (run.ranges > 0) -> written("%,d key range(s) to the scan", run.ranges),
      (run.skipped("seen") > 0) -> s"skipped ${size(run.skipped("bytes"))} of ${size(
          run.skipped("seen"))} ($skipped)",
      (tested > 0) -> written(
        "kept %,d of %,d rows tested (%.1f%%)",
        kept,
        tested,
        100.0 * kept / tested)
    ).collect { case (true, fact) => fact }
  }

  private def advice(label: Label, run: Run): Option[String] = run.skipping
    .find(_.disorder.value > 1 && run.skipped("bytes") < LittleSkipped * run.skipped("seen"))
    .map(by => s"To skip more of ${label.target}, sort or cluster it by ${by.column}.")

  private def size(bytes: Long): String = Seq("GB" -> 1e9, "MB" -> 1e6, "kB" -> 1e3)
    .collectFirst { case (unit, each) if bytes >= each => written("%.1f %s", bytes / each, unit) }
    .getOrElse(s"$bytes B")

  private def written(format: String, values: Any*) = format.formatLocal(Locale.ROOT, values: _*)
}
