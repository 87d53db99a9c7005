package lbfspark.plugin.report

import java.util.Locale

/** A filter in words, for `lbf.explain` and for `lbf_explain` in SQL. */
private object Wording {
  private val LittleSkipped = 0.1

  def filter(label: Label, run: Option[Run]): String = {
    val route = s"${label.build} (${label.buildKeys}) -> ${label.probe} (${label.probeKeys})"
    val summary = (route +: run.fold(Seq("not run yet"))(facts)).mkString(", ")
    val cure = run.flatMap(_.passesAll).map(_.cure)
    val sentences = (Seq(note(label)) ++ cure ++ run.flatMap(advice(label, _))).filter(_.nonEmpty)
    if (sentences.isEmpty) summary else sentences.mkString(s"$summary. ", " ", "")
  }

  def note(label: Label): String =
    (label.storedFile.map(name => s"It is the stored filter $name.").toSeq ++
      label.notes.map(_.message)).mkString(" ")

  private def facts(run: Run): Seq[String] = {
    val (tested, kept, rested) =
      (run.counts.tested.value, run.counts.kept.value, run.counts.rested.value)
    val skipped =
      written("%,d files and %,d row groups", run.skipped("files"), run.skipped("groups"))
    Seq(
      true -> run.kind,
      (run.bytes > 0) -> size(run.bytes),
      run.isMadeOnExecutors -> "made on the executors",
      (run.onlySkips && run.passesAll.isEmpty) -> "only for skipping",
      (run.ranges > 0) -> written("%,d key range(s) to the scan", run.ranges),
      (run.skipped("seen") > 0) -> s"skipped ${size(run.skipped("bytes"))} of ${size(
          run.skipped("seen"))} ($skipped)",
      (tested > 0) -> written(
        "kept %,d of %,d rows tested (%.1f%%)",
        kept,
        tested,
        100.0 * kept / tested),
      (rested > 0) -> written("passed %,d untested while it dropped few", rested)
    ).collect { case (true, fact) => fact }
  }

  private def advice(label: Label, run: Run): Option[String] = run.skipping
    .find(_.disorder.value > 1 && run.skipped("bytes") < LittleSkipped * run.skipped("seen"))
    .map(by => s"To skip more of ${label.probe}, sort or cluster it by ${by.column}.")

  private def size(bytes: Long): String = Seq("GB" -> 1e9, "MB" -> 1e6, "kB" -> 1e3)
    .collectFirst { case (unit, each) if bytes >= each => written("%.1f %s", bytes / each, unit) }
    .getOrElse(s"$bytes B")

  private def written(format: String, values: Any*) = format.formatLocal(Locale.ROOT, values: _*)
}
