"""`lbf-spark report` on logs that Spark wrote."""

import gzip
import json
import re
import shlex
import shutil
import sys
import tracemalloc
from contextlib import ExitStack
from html import escape

import pytest
from event_logs import compact, logged, report_of
from pyspark.sql import functions as F
from support import REFERENCE, saved, succeed

import lbf_spark as lbf
from lbf_spark.cli import main
from lbf_spark.comparing.running import _bytes_read_and_shuffled, _job_group
from lbf_spark.results.savings_page import page

pytestmark = pytest.mark.classic
CODECS = ["lz4", "lzf", "snappy", "zstd"]
ROWS, FILES, FIRST = 80_000, 8, 7_654_321_000_000
ODD = "it's <img> $x"


@pytest.fixture(scope="module")
def night(spark, tmp_path_factory):
    """One night's logs in each codec; what `explain` said of its join; and bytes shuffled."""
    home = tmp_path_factory.mktemp("night")
    numbers = spark.range(ROWS, numPartitions=FILES)
    facts = saved(numbers.selectExpr(f"id + {FIRST} id", "sha(string(id)) v"), home / "facts")
    keys = saved(spark.range(FIRST + 777, FIRST + 20_000, 10), home / ODD)

    def shuffled(frame):
        with _job_group(spark) as group:
            frame.write.format("noop").mode("overwrite").save()
        return _bytes_read_and_shuffled(spark, group)[1]

    plain = shuffled(facts.join(keys, "id", "right").hint("NO_LBF"))
    lbf.enable(spark)
    with ExitStack() as logs:
        logs.callback(lbf.disable, spark)
        logs.enter_context(logged(spark, home / "plain"))
        for codec in CODECS:
            settings = {"compress": "true", "compression.codec": codec}
            logs.enter_context(logged(spark, home / codec, **settings))
        joined = facts.join(keys.hint("LBF"), "id")
        filtered = shuffled(joined)
        for _ in range(2):
            keys.join(keys.hint("NO_LBF"), "id").count()
        facts.join(keys, "id", "full").count()
        return home, lbf.explain(joined).filters[0], plain - filtered


def lines_of(night):
    return (night[0] / "plain/app").read_bytes().splitlines(keepends=True)


def test_the_counts_are_those_of_explain_and_the_estimate_is_near(night):
    home, used, shuffle_saved = night
    total = report_of(home / "plain").total
    assert (total.queries, total.queries_narrowed, total.files_skipped) == (4, 1, 6)
    assert (total.bytes_skipped, total.rows_dropped) == (
        used.bytes_skipped,
        used.tested - used.kept,
    )
    assert total.shuffle_bytes_avoided == pytest.approx(shuffle_saved, rel=0.25)
    assert total.seconds_waited > 0


def test_joins_left_alone_come_by_reason_and_the_largest_first(night):
    home, used, _ = night
    outer, hinted = report_of(home / "plain").left_alone
    assert (outer.code, outer.rows, outer.runs) == ("KeepsUnmatchedRows", ROWS + used.kept, 1)
    assert outer.joins[0].join == f"facts with {ODD} on id = id"
    assert (hinted.code, hinted.rows, hinted.runs) == ("HintedOff", 4 * used.kept, 2)


def test_the_log_holds_no_key(night):
    log = b"".join(lines_of(night))
    assert b"QueryNotes" in log
    assert not re.search(rb"\b%d\d{5}\b" % (FIRST // 100_000), log)


@pytest.mark.parametrize("codec", [*CODECS, "gzip", "plain"])
def test_each_codec_is_read_whole_and_as_far_as_it_goes(night, tmp_path, codec):
    home = night[0]
    if codec == "gzip":
        data = gzip.compress(b"".join(lines_of(night)))
    else:
        data = next((home / codec).glob("app*")).read_bytes()
    log, expected = tmp_path / "app.inprogress", report_of(home / "plain")
    log.write_bytes(data)
    whole = report_of(log)
    assert (whole.total, whole.left_alone) == (expected.total, expected.left_alone)
    assert not whole.warnings()
    log.write_bytes(data[: len(data) * 9 // 10])
    cut = report_of(log)
    assert (cut.total.rows_dropped, "to its end" in repr(cut)) == (whole.total.rows_dropped, True)


def test_a_task_that_ran_twice_counts_once_and_a_damaged_event_is_named(night, tmp_path):
    twice = [line * (1 + (b"SparkListenerTaskEnd" in line)) for line in lines_of(night)]
    twice.insert(1, b'{"Event":"SparkListenerTaskEnd","Stage\n')
    (tmp_path / "app").write_bytes(b"".join(twice))
    report = report_of(tmp_path)
    assert report.total == report_of(night[0] / "plain").total
    assert report.applications[0].warnings == ["1 event(s) can't be read."]


def test_memory_does_not_grow_with_the_log(night, tmp_path):
    log = b"".join(line for line in lines_of(night) if b"Stage Info" not in line)

    def peak(copies):
        with (tmp_path / "app").open("wb") as file:
            for copy in range(1, copies + 1):
                ids = rb'("(?:executionId|accumulatorId|ID)":)(\d+)'
                file.write(re.sub(ids, rb"\g<1>%d00\2" % copy, log))
        tracemalloc.start()
        try:
            assert report_of(tmp_path).total.queries == 4 * copies
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(48) < peak(12) + 400_000


def test_a_rolling_log_is_read_in_order_and_a_lost_part_is_named(spark, enable, conf, tmp_path):
    conf({"spark.sql.adaptive.enabled": "false"})
    enable(force=True)
    context = spark.sparkContext
    with logged(spark, tmp_path, **{"rolling.enabled": "true", "rolling.maxFileSize": "10m"}):
        context.setLocalProperty("padding", "x" * 4_000_000)  # Each job and stage logs it.
        try:
            assert spark.range(900).join(spark.range(0, 900, 9), "id", "right").count() == 100
        finally:
            context.setLocalProperty("padding", None)
    report = report_of(tmp_path)
    assert (report.total.rows_dropped, report.total.seconds_waited > 0) == (800, True)
    assert (len(report.applications), report.warnings()) == (1, [])
    (folder,) = tmp_path.iterdir()
    lossy = shutil.copytree(folder, tmp_path / "lossy")
    next(lossy.glob("events_2_*")).unlink()
    compact(spark, folder)
    assert list(folder.glob("*.compact"))
    assert repr(report_of(tmp_path)).count("compacted or lost") == 2


def test_advice_is_for_scans_that_keep_little_and_its_command_runs(spark, enable, tmp_path):
    key = "last, `first"
    scattered = spark.range(1_000_000, numPartitions=FILES).select(
        (F.col("id") * 7919 % 1_000_000).alias(key), F.col("id").alias("same")
    )
    table, folder = saved(scattered, tmp_path / f"{ODD}%20"), f"file:{tmp_path / ODD}%20"
    column = F.col("`last, ``first`")
    enable()

    def advice(name, frame):
        with logged(spark, tmp_path / name):
            frame.count()
        return report_of(tmp_path / name).advice

    def joined(table, keys):
        return table.join(spark.range(keys).hint("broadcast"), column == F.col("id"))

    (few,) = advice("few", table.where(column.isin(500_001, 500_002)))
    assert (few.table, few.files_read, few.rows_kept) == (folder, FILES, 2)
    savings = report_of(tmp_path / "few")
    assert few.index_command in repr(savings)
    assert escape(few.index_command) in page(savings)
    assert advice("most", joined(table, 900_000)) == advice("many", joined(table, 20_000)) == []
    words = shlex.split(few.index_command)
    main([*words[1:-1], str(tmp_path / "filters"), "--model", "none", "--secret", REFERENCE])
    assert len(list(tmp_path.glob("filters/*/*.manifest"))) == 1


def test_a_log_counts_once_however_it_is_linked_copied_or_rolled(night, tmp_path):
    start = json.dumps({"Event": "SparkListenerApplicationStart", "App Name": "a", "Timestamp": 1})
    lines = [
        start.replace('": "', '":"') + "\n",
        *(night[0] / "plain/app").read_text().splitlines(True),
    ]
    (tmp_path / "one").mkdir()
    (tmp_path / "one/eventlog-2026-01-01--10-00.gz").write_bytes(
        gzip.compress("".join(lines[:9]).encode())
    )
    (tmp_path / "one/eventlog").write_text("".join(lines[9:]))
    (tmp_path / "copy.inprogress").write_text("".join(lines[:20]))
    (tmp_path / "link").symlink_to(tmp_path / "one")
    (tmp_path / "one/up").symlink_to(tmp_path)
    assert [each.saved.files_skipped for each in report_of(tmp_path).applications] == [6]


def test_the_command_needs_no_spark_and_names_stay_text(night, tmp_path):
    for codec in ("zstd", "lz4"):
        shutil.copytree(night[0] / codec, tmp_path / "logs" / codec)
    (tmp_path / "logs/notes.txt").write_text("No log")
    code = "import sys; sys.modules['pyspark'] = None; from lbf_spark.cli import main; main()"
    flags = ["logs", "logs/lz4", "--json", "--html", "r.html"]
    report = json.loads(succeed(sys.executable, "-c", code, "report", *flags, cwd=tmp_path).stdout)
    assert [each["counted"]["files_skipped"] for each in report["applications"]] == [6, 6]
    assert report["total"]["counted"]["files_skipped"] == 12
    assert list(report["total"]["estimated"]) == ["shuffle_bytes_avoided"]
    page = (tmp_path / "r.html").read_text()
    assert (escape(ODD) in page, "<img" in page, "notes.txt" in page) == (True, False, True)


def test_bad_input_is_refused_and_nothing_is_written(night, run, tmp_path):
    (tmp_path / "empty").touch()
    shutil.copy(night[0] / "plain/app", tmp_path)
    for arguments, message in {
        "@nowhere --html @r.html": "no such file",
        "@empty --html @r.html": "spark.eventLog.enabled",
        "@app --html @none/r.html": "folder that exists",
        "@app --html @app": "one of the logs",
    }.items():
        code, output = run(f"report {arguments}")
        assert (code, message in output) == (1, True), output
    assert {file.name for file in tmp_path.iterdir()} == {"app", "empty"}


@pytest.mark.parametrize("codec", ["lz4", "lzf"])
def test_junk_after_a_log_is_named_and_costs_no_count(night, tmp_path, codec):
    (tmp_path / "app").write_bytes(next((night[0] / codec).glob("app*")).read_bytes() + b"x" * 99)
    report = report_of(tmp_path)
    assert (report.total, len(report.warnings())) == (report_of(night[0] / "plain").total, 1)


def test_a_failed_task_and_a_query_that_never_ends_change_no_count(night, tmp_path, monkeypatch):
    expected = report_of(night[0] / "plain").total
    monkeypatch.setattr("lbf_spark.eventlog.replay._MOST_OPEN", 1)
    monkeypatch.setattr("lbf_spark.eventlog.left_alone._JOINS_KEPT", 1)
    with (tmp_path / "app").open("wb") as log:
        for line in lines_of(night):
            if b"SparkListenerTaskEnd" in line:
                failed = line.replace(b'"Reason":"Success"', b'"Reason":"TaskKilled"')
                log.write(re.sub(rb'"Update":"\d+"', b'"Update":"1"', failed))
            if b"SQLExecutionEnd" not in line:
                log.write(line)
    assert report_of(tmp_path).total == expected
