import json
from html import unescape
from html.parser import HTMLParser

import pytest
from pyspark.sql import functions as F
from support import MODE, job_count, saved

import lbf_spark as lbf
from lbf_spark.comparing import running
from lbf_spark.comparing.digest import Digest
from lbf_spark.comparing.queries import statements
from lbf_spark.results.comparison import Compared, Comparison, Run, Runs
from lbf_spark.spark.runtimes.classic import java_array

classic = pytest.mark.classic
JOIN = "SELECT /*+ LBF(b) */ * FROM range(9000) a JOIN range(0, 9000, 90) b ON a.id = b.id"
ENABLED = "spark.lbf.enabled"


def test_it_reports_each_query_and_restores_the_session(spark):
    spark.conf.unset(ENABLED)
    spark.range(3).createOrReplaceTempView("precious")

    def with_the_setting():
        return spark.range(2).select(F.lit(spark.conf.get(ENABLED)))

    queries = {
        "join": JOIN + " ORDER BY a.id -- a remark",
        "broken": "SELECT raise_error('no luck')",
        "writes": "DROP VIEW precious; WITH t AS (SELECT 1) INSERT INTO precious SELECT * FROM t",
        "random": "SELECT uuid()",
        "differs": with_the_setting,
    }
    comparison = lbf.compare(queries, rounds=1, spark=spark)
    assert [(each.name, each.result) for each in comparison.queries] == [
        ("join", "equal"),
        ("broken", "failed"),
        ("writes #1", "refused"),
        ("writes #2", "refused"),
        ("random", "varies"),
        ("differs", "different"),
    ]
    join = comparison.queries[0]
    assert (join.rows, join.filters, join.explanation.filters[0].kept) == (100, 1, 100)
    if MODE == "connect":
        assert join.on.each[0].bytes_shuffled is None
    else:
        assert join.on.each[0].bytes_shuffled < join.off.each[0].bytes_shuffled / 5
    assert comparison.to_dict()["versions"]["Spark"] == spark.version
    assert "plugin off: " in repr(comparison)
    assert "no luck" in comparison._repr_html_()
    assert (spark.conf.get(ENABLED, None), spark.table("precious").count()) == (None, 3)


@classic
def test_plan_only_runs_nothing(spark):
    jobs = job_count(spark)
    planned = lbf.compare(JOIN, plan_only=True)
    assert job_count(spark) == jobs
    assert "1 of 1 would be filtered" in repr(planned)
    assert "filter: Range (id) -> Range (id)" in repr(planned)


@classic
def test_ctrl_c_restores_the_session(spark, conf):
    conf({ENABLED: "false"})

    def query():
        # A real signal would leave its job running, to upset whichever test runs when it ends.
        if spark.conf.get(ENABLED) == "true":
            raise KeyboardInterrupt
        return spark.range(1)

    with pytest.raises(KeyboardInterrupt):
        lbf.compare({"stuck": query, "next": JOIN})
    assert spark.conf.get(ENABLED) == "false"


def test_a_digest_tells_results_apart_but_not_their_order_or_rounding(spark):
    def digest(values):
        return Digest.of(spark.sql(f"SELECT *, map(a, b) FROM VALUES {values} AS t(a, b, x)"))

    first = digest("(1, NULL, 0.3D), (2, 2, 7D), (3, 3, double('NaN'))")
    assert first.matches(digest("(3, 3, double('NaN')), (2, 2, 7D), (1, NULL, 0.1D + 0.2D)"))
    for other in (
        "(1, 1, 0.3D), (2, 2, 7D)",
        "(1, NULL, 7D), (2, 2, 0.3D)",
        "(1, NULL, 0.3001D), (2, 2, 7D)",
    ):
        assert not first.matches(digest(other + ", (3, 3, double('NaN'))"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("array(1, NULL)", "array(1, 0)"),
        ("array(1, NULL)", "array(NULL, 1)"),
        ("array(1, NULL)", "filter(array(1, NULL), x -> x > 0)"),
        ("struct(1, int(NULL))", "struct(int(NULL), 1)"),
        ("struct(int(NULL))", "if(true, NULL, struct(1))"),
        ("array(array(1), array(2, 3))", "array(array(1, 2), array(3))"),
        ("map(1, timestamp_micros(1))", "map(1, timestamp_micros(2))"),
        ("map(1, string(X'FF'))", "map(1, string(X'FE'))"),
        ("named_struct('a', 1, 'a', 2)", "named_struct('a', 2, 'a', 1)"),
        ("1", "1S"),
        ("explode(array(1D, 3D))", "explode(array(2D, 2D))"),
        ("explode(array(1e18, 1D))", "explode(array(1e18, 2D))"),
        ("explode(array(1e308, 1e308, 1D))", "explode(array(1e308, 1e308, 2D))"),
        ("1e-12", "2e-12"),
        ("double('NaN') AS a, 0D", "0D AS a, double('NaN')"),
        ("stack(2, 1D, 3D, 2D, 4D) AS (a, b) --", "stack(2, 1D, 4D, 2D, 3D) AS (a, b) --"),
    ],
)
def test_a_digest_sees_every_part_of_a_value(spark, first, second):
    ours, again, other = (Digest.of(spark.sql(f"SELECT {v} AS v")) for v in (first, first, second))
    assert (ours.matches(again), ours.matches(other)) == (True, False)


def test_a_digest_sees_collated_text_and_variants_but_not_a_map_s_order(spark):
    def match(*values):
        return Digest.matches(*(Digest.of(spark.sql(f"SELECT {value} AS v")) for value in values))

    assert match("map(1, 2, 3, 4)", "map(3, 4, 1, 2)")
    if spark.version >= "4":
        assert not match("array('a' COLLATE UTF8_LCASE)", "array('A' COLLATE UTF8_LCASE)")
        assert not match("array(parse_json('[1]'))", "array(parse_json('[1, null]'))")


def test_a_comment_that_never_ends_is_refused(spark):
    script = "SELECT 1 -- C:\\\n;\ufeffSELECT 2;\n/* reads data/*.csv */\nSELECT 3;"
    first, second, rest = lbf.compare(script, plan_only=True, spark=spark).queries
    assert (first.result, second.result, rest.result) == ("planned", "planned", "refused")
    assert "'/* reads data/*.csv */' never ends" in rest.error


@pytest.mark.parametrize(
    ("off", "on", "verdict"),
    [
        ([10, 10.1], [5, 5.2], "faster"),
        ([10, 10.1], [12, 12.1], "slower"),
        ([10, 14], [9, 9.5], "tie"),
        ([10, 10], [9.7, 9.7], "tie"),
        ([10], [8], "tie"),
    ],
)
def test_a_difference_within_noise_is_a_tie(off, on, verdict):
    runs = (Runs([Run(seconds, 0, 0) for seconds in each]) for each in (off, on))
    assert Compared("q", "", "equal", "", 1, *runs).verdict == verdict


def test_the_report_gives_speeds_totals_and_every_fault():
    def timed(name, off, on):
        runs = (Runs([Run(seconds, 10**6 * seconds, None)] * 2) for seconds in (off, on))
        return Compared(name, "", "equal", "", 1, *runs)

    faults = [Compared(result, "", result, "why") for result in ("failed", "refused", "refused")]
    report = Comparison([timed("a", 10, 4), timed("b", 10, 16), *faults], "2030-01-02", {"S": "9"})
    assert report.summary() == (
        "1.2 times faster (geometric mean): 1 faster, 0 tie, 1 slower. "
        "2 of 5 statements gave equal results, 1 failed, 2 refused."
    )
    parts = [
        "2.5 times faster",
        "1.6 times slower",
        "20.0 s -> 20.0 s",
        "20.0 MB",
        "2030-01-02",
        "S 9",
    ]
    for shown in (repr(report), unescape(report.to_html()), unescape(report._repr_html_())):
        assert [part for part in parts if part not in shown] == []
    totals = {"seconds": 20, "bytes_read": 20 * 10**6, "bytes_shuffled": None}
    assert report.to_dict()["totals"] == {"off": totals, "on": totals}
    assert "0 of 3 would be filtered, 1 failed, 2 refused." in Comparison(faults).summary()


def test_statements_end_only_outside_quotes_and_comments():
    each = [
        "-- it's; a remark\r\nSELECT 'a;\\';', `b;`, \"c;\"",
        "/* outer; /* inner; */ still; */ SELECT /*+ LBF(t) */ r'\\'",
        "SELECT ';'';'",
    ]
    assert list(statements(";\r\n;".join(each) + "; -- the end;\n/* ; */")) == each


def test_bad_arguments_name_the_cure(spark):
    for arguments, message in [
        ({"queries": 7}, "SQL text or a function"),
        ({"queries": "-- nothing"}, "at least one SELECT"),
        ({"queries": JOIN, "rounds": 0}, "whole number from 1"),
    ]:
        with pytest.raises(lbf.LbfError, match=message):
            lbf.compare(spark=spark, **arguments)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags |= {tag, *(name for name, _ in attributes)}

    def handle_data(self, data):
        self.text += data


@classic
def test_the_command_reads_files_as_people_save_them(spark, run, tmp_path):
    saved(spark.range(500), tmp_path / "facts")
    (tmp_path / "few.csv").write_text("id\n1\n2\n")
    (tmp_path / "sql").mkdir()
    text = (
        "SELECT /*+ LBF(few) */ '</pre><script>é' FROM facts JOIN few ON string(facts.id) = few.id"
    )
    (tmp_path / "sql/<img>.sql").write_text(f"-- one;\r\n{text};\r\nSELECT 2;\r\n", "utf-8-sig")
    (tmp_path / "sql/wide.SQL").write_text("SELECT 'é'", "utf-16")
    command = f"compare @sql --table facts={tmp_path}/facts --table few={tmp_path}/few.csv"
    code, output = run(f"{command} --rounds 1 --json --html @report.html")
    queries = json.loads(output)["queries"]
    assert (code, [each["name"] for each in queries]) == (0, ["<img> #1", "<img> #2", "wide"])
    assert (queries[0]["rows"], queries[0]["off"]["bytes_read"] > 0) == (2, True)
    page = Page(tmp_path / "report.html")
    assert (text in page.text, "svg" in page.tags) == (True, True)
    assert not page.tags & {"script", "img", "link", "src"}

    (tmp_path / "sql/old.sql").write_bytes("DROP VIEW facts -- é".encode("cp1252"))
    assert "Line 1 is not utf-8" in run(command)[1]
    code, output = run(f"{command} --encoding cp1252 --plan-only")
    assert (code, "without running it" in output) == (1, True)
    assert "no such file" in run("compare @none.sql")[1]
    assert "folder that exists" in run("compare @sql/wide.SQL --html @none/r.html")[1]


@pytest.mark.classic
def test_the_bytes_read_are_those_of_the_files(spark, tmp_path):
    spark.range(200_000).selectExpr("xxhash64(id) AS v").write.parquet(str(tmp_path / "t"))
    report = lbf.compare(lambda: spark.read.parquet(str(tmp_path / "t")), rounds=1).to_dict()
    assert report["queries"][0]["off"]["bytes_read"] == pytest.approx(8 * 200_000, rel=0.1)
    assert spark.conf.get("parquet.hadoop.vectored.io.enabled", None) is None


def test_results_are_compared_under_the_user_s_own_settings(spark):
    def query():
        is_as_in_production = spark.conf.get(running._VECTORED_READS, None) is None
        return spark.range(1 + (is_as_in_production and spark.conf.get(ENABLED) == "true"))

    assert lbf.compare(query, rounds=1, spark=spark).queries[0].result == "different"


@classic
def test_the_bytes_read_show_what_was_skipped(spark, tmp_path):
    table = saved(spark.range(0, 200_000, 1, 8).selectExpr("id", "xxhash64(id) v"), tmp_path / "t")
    report = lbf.compare(lambda: lbf.join(table, spark.range(9), "id", force=True), rounds=1)
    assert report.queries[0].on.each[0].bytes_read < 8 * 200_000 / 3


@classic
def test_bytes_are_counted_after_spark_has_forgotten_the_skipped_stages(spark):
    """As it does at once, in a session that has run a thousand stages."""
    with running._job_group(spark) as group:
        spark.range(900).groupBy(F.col("id") % 9).count().collect()
    counted = running._bytes_read_and_shuffled(spark, group)
    store, tracker = spark._jsc.sc().statusStore(), spark.sparkContext.statusTracker()
    kind = spark._jvm.java.lang.Class.forName("org.apache.spark.status.StageDataWrapper")

    def forget(number):
        store.store().delete(kind, java_array(spark, spark._jvm.int, [number, 0]))

    first, last = sorted(tracker.getJobIdsForGroup(group))
    skipped = min(tracker.getJobInfo(last).stageIds)
    if tracker.getStageInfo(skipped):
        forget(skipped)
    assert running._bytes_read_and_shuffled(spark, group) == counted
    assert counted[1] > 0
    forget(*tracker.getJobInfo(first).stageIds)
    assert running._bytes_read_and_shuffled(spark, group) == (None, None)
