"""Joins on a range, and on a function that keeps order."""

import pytest
from support import checked_query, saved
from work import records_read

import lbf_spark as lbf

pytestmark = pytest.mark.usefixtures("patient")
MICROS = {"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS"}
# Around changes of the clock that repeat a midnight, skip one, and skip a whole day
CHANGES = {
    "America/St_Johns": "2006-10-29 02:31:00Z",
    "America/Sao_Paulo": "2018-11-04 03:00:00Z",
    "Pacific/Apia": "2011-12-30 10:00:00Z",
    "Australia/Lord_Howe": "2024-04-06 15:00:00Z",
}
FUNCTIONS = [
    "to_date(ts)",
    "year(ts)",
    "timestamp(day)",
    "trunc(day, 'week')",
    *(f"date_trunc('{unit}', ts)" for unit in ("hour", "day", "week", "month")),
]


@pytest.fixture
def events(spark, conf, tmp_path):
    conf(MICROS | {"spark.sql.autoBroadcastJoinThreshold": "10k"})
    conf({"spark.lbf.threshold.large_probe_rows": 0, "spark.lbf.threshold.stage_gap_nanos": 0})
    rows = spark.range(0, 40_000, 1, 8).selectExpr(
        "id",
        "timestamp_seconds(1790000000 + 60 * id) ts",
        "date_add(DATE'2000-01-01', int(id div 10)) day",
        "CAST(id / 4 AS decimal(9,2)) price",
        "named_struct('id', id, 'sku', id % 97) payload",
    )
    saved(rows, tmp_path / "events").createOrReplaceTempView("events")
    few = spark.table("events").where("id IN (35100, 35200, 35300)").drop("payload")
    saved(few, tmp_path / "few").createOrReplaceTempView("few")


@pytest.mark.classic
@pytest.mark.usefixtures("events")
@pytest.mark.parametrize(
    "on",
    [
        "e.ts BETWEEN f.ts AND f.ts + INTERVAL 5 MINUTES",
        "e.ts > f.ts",
        "e.day >= f.day",
        "f.id < e.id",
        "e.price BETWEEN f.price AND f.price + 0.125",
        "to_date(e.ts) = to_date(f.ts)",
        "date_trunc('hour', e.ts) BETWEEN f.ts AND f.ts + INTERVAL 2 HOURS",
        "e.id = CAST(f.id AS decimal(22,2))",
        "e.payload.id = f.id",
        "e.id % 2 = f.id % 2 AND e.ts BETWEEN f.ts AND f.ts + INTERVAL 5 MINUTES",
    ],
)
def test_it_skips_files_with_nothing_forced(spark, enable, on):
    text = f"SELECT e.id, f.id FROM events e JOIN few f ON {on}"
    explained = str(checked_query(spark, text, force=False))
    enable()
    assert records_read(spark, spark.sql(text).collect) < 10_010, explained
    assert "_extract" not in explained


@pytest.mark.parametrize("zone", CHANGES)
def test_no_change_of_the_clock_loses_a_row(spark, conf, zone, tmp_path):
    conf(MICROS | {"spark.sql.session.timeZone": zone})
    minutes = spark.range(-5000, 5000, 7, 1).selectExpr(
        "id", f"TIMESTAMP'{CHANGES[zone]}' + make_dt_interval(0, 0, int(id)) ts"
    )
    days = minutes.selectExpr("*", "date_from_unix_date(int(unix_seconds(ts) div 86400)) day")
    saved(days, tmp_path / "t").createOrReplaceTempView("minutes")
    wanted = "SELECT DISTINCT {0} k FROM minutes WHERE id = {1}"
    joins = [
        f"SELECT /*+ BROADCAST(w) */ {number} n, id FROM minutes "
        f"JOIN ({wanted.format(function, -2 if (number + after) % 2 else 5)}) w ON {function} = k"
        for number, function in enumerate(FUNCTIONS)
        for after in (0, 1)
    ]
    explained = checked_query(spark, " UNION ALL ".join(joins))
    assert sum(each.kind == "ranges" and each.kept < each.tested for each in explained.filters) > 3


@pytest.mark.usefixtures("events")
def test_a_range_stops_above_an_aggregate(spark):
    """It is wider than its day, and part of a group would divide by zero."""
    totals = "SELECT to_date(ts) d, 1 div (count(*) div 100) n FROM events GROUP BY 1"
    text = f"SELECT d, n FROM ({totals}) JOIN few ON d BETWEEN to_date(ts) AND to_date(ts)"
    assert {each.probe_keys for each in checked_query(spark, text).filters} == {"d"}
    assert not lbf.explain(spark.sql(text)).filters


@pytest.mark.usefixtures("events")
def test_a_large_side_s_ranges_are_not_gathered_beside_its_keys(spark, conf):
    conf({"spark.lbf.threshold.small_build_rows": 100})
    text = "SELECT a.id FROM events a JOIN events b ON a.id = b.id + 9 AND a.ts >= b.ts"
    assert "ranges" not in [each.kind for each in checked_query(spark, text).filters]
