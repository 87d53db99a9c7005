"""Saved filters as indexes."""

import json
import os
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from saved_filters import save_as_format_2_did
from support import REFERENCE, checked_query, lose_shuffles, physical_plan, saved

import lbf_spark as lbf
from lbf_spark.cli import main

pytestmark = pytest.mark.classic


@pytest.fixture
def shop(spark, tmp_path):
    class Shop:
        path, folder = str(tmp_path / "keys"), tmp_path / "filters"
        columns = ("int(id) n", "concat('u', id) url", "int(id % 3) kind", "id / 4 price")
        probe = spark.range(5000).selectExpr("id n", *columns[1:]).localCheckpoint()

        def keys(self):
            return spark.read.parquet(self.path)

        def store(self, on="url", where="true", **options):
            built = lbf.build(self.keys().where(where), on, secret=REFERENCE, **options)
            built.save(self.folder / "keys.lbf")

        def ask(self, on="url", where="true", secret=REFERENCE):
            def query():
                return self.probe.join(self.keys().where(where), on, "right")

            (only,) = checked_query(spark, query, filters=self.folder, secret=secret).filters
            return only

    saved(spark.range(0, 5000, 10).selectExpr(*Shop.columns), Shop.path)
    return Shop()


@pytest.mark.parametrize(
    ("stored", "joined"),
    [
        ("url", "url"),
        ("n", "n"),
        ("price", "price"),
        (["kind", "url"], ["url", "kind"]),
    ],
)
def test_a_stored_filter_serves_a_join(shop, stored, joined):
    shop.store(stored, probe=shop.probe)
    used = shop.ask(joined)
    assert (used.kind, used.tested, 500 <= used.kept < 620) == ("stored", 5000, True)


def test_every_query_shares_one_shipped_copy(spark, shop, enable):
    shop.store()
    enable(filters=shop.folder, secret=REFERENCE, force=True)
    joins = (shop.probe.select("url").join(shop.keys(), "url", "right") for _ in range(2))
    plans = [each._jdf.queryExecution().optimizedPlan().child().left() for each in joins]
    origins = [plan.supplier().origin() for plan in plans]
    first, second = (origin.ship().apply(spark._jsc.sc()) for origin in origins)
    assert first.kind() == "stored"
    assert first.equals(second)


@pytest.mark.parametrize(
    ("stored", "asked", "covers"),
    [
        ("kind = 1 AND n > 50", "n > 50 AND kind = 1", True),
        ("kind = 1", "kind = 2", False),
        ("kind = 1", "true", False),
        (f"n IN {tuple(range(0, 400, 10))}", f"n IN {tuple(range(0, 400, 10))}", True),
        (f"n IN {tuple(range(0, 400, 10))}", f"n IN {(*range(0, 390, 10), 900)}", False),
    ],
    ids=range(5),
)
def test_it_serves_only_its_own_predicates(shop, stored, asked, covers):
    shop.store(where=stored)
    used = shop.ask(where=asked)
    assert (used.kind == "stored", "another predicate" in used.note) == (covers, not covers)


def test_a_stored_filter_keeps_no_more_rows_than_the_query_s_own(spark, shop):
    shop.store()
    used = shop.ask(where="kind = 1")
    assert (used.kind, used.kept < 260, "only some of its keys" in used.note) == ("keyed", 1, 1)
    assert "more key columns" in shop.ask(["url", "kind"]).note
    few, whole = spark.range(3).selectExpr("id AS kind").where("kind < 1"), shop.keys()
    shop.keys = lambda: whole.join(few.hint("broadcast"), "kind", "semi")
    explained = checked_query(
        spark,
        lambda: shop.probe.join(shop.keys(), "url", "right"),
        filters=shop.folder,
        secret=REFERENCE,
    )
    assert any("only some of its keys" in each.note for each in explained.filters)
    shop.keys = lambda: whole.select("url").distinct()
    assert shop.ask().kind == "stored"


@pytest.mark.parametrize("key", ["id * 1000003", "format_string('u%05d', id)"])
def test_a_scan_skips_as_much_by_a_stored_filter_as_by_the_query_s_own(spark, tmp_path, key):
    probe = saved(spark.range(0, 8000, 1, 8).selectExpr(f"{key} k"), tmp_path / "probe")
    keys = saved(spark.range(2100, 2900, 7).selectExpr(f"{key} k"), tmp_path / "keys")
    lbf.build(keys, "k", model=None, secret=REFERENCE).save(tmp_path / "filters/k")
    own, stored = (
        checked_query(spark, lambda: probe.join(keys, "k", "right"), **options).filters[0]
        for options in ({}, {"filters": tmp_path / "filters", "secret": REFERENCE})
    )
    assert (stored.kind, stored.tested, own.tested) == ("stored", 1000, 1000)


@pytest.mark.parametrize("on", [["k"], ["k", "text"]])
def test_a_build_side_that_is_computed_again_still_passes_its_check(spark, enable, tmp_path, on):
    """There are too many keys to list, and the filter's own ranges have a gap."""
    rows = spark.range(0, 120_000, 1, 3).selectExpr("id k", "string(id % 7) text")
    probe = saved(rows, tmp_path / "probe")
    keys = saved(rows.where("k < 20000 OR k >= 100000").coalesce(1), tmp_path / "keys")
    lbf.build(keys, on, secret=REFERENCE).save(tmp_path / "filters/k")
    enable(filters=tmp_path / "filters", secret=REFERENCE, force=True)
    joined = probe.join(keys.hint("LBF"), on).select("k")
    assert (len(joined.collect()), lbf.explain(joined).filters[0].kind) == (40_000, "stored")
    lose_shuffles(spark)
    assert len(joined.collect()) == 40_000


def test_a_stale_damaged_or_locked_filter_is_passed_over(spark, shop, tmp_path):
    shop.store()
    (tmp_path / "other").write_text("o" * 40)
    assert "Wrong secret" in shop.ask(secret=f"file:{tmp_path}/other").note
    file = shop.folder / "keys.lbf"
    good = file.read_bytes()
    for bad in (good[:-40] + bytes(40), good[:60], good[:-1], b""):
        file.write_bytes(bad)
        used = shop.ask()
        assert (used.kind, "damaged" in used.note) == ("keyed", True)
    file.write_bytes(good)
    assert shop.ask().kind == "stored"
    spark.range(1, 9).selectExpr(*shop.columns).write.parquet(shop.path, mode="append")
    used = shop.ask()
    assert (used.kind, "stale" in used.note) == ("keyed", True)


def test_the_job_skips_a_fresh_filter_and_inspect_lists_the_stale(spark, shop, capsys):
    def run(*words):
        main([*map(str, words), "--secret", REFERENCE, "--json"])
        return json.loads(capsys.readouterr().out)

    spark.read.parquet(shop.path).write.partitionBy("kind").saveAsTable("listed")
    sources = {"files": shop.path, "table": "table:listed"}

    def nightly():
        flags = ("--on", "url", "--if-stale", "--output")
        return [
            "skipped" in run("build", "--build", s, *flags, shop.folder / n)
            for n, s in sources.items()
        ]

    def states():
        return [entry["state"] for entry in run("inspect", shop.folder)]

    assert (nightly(), nightly(), states()) == ([False] * 2, [True] * 2, ["fresh"] * 2)
    assert shop.ask().kind == "stored"
    spark.sql("INSERT INTO listed VALUES (1, 'u1', 0.5, 7)")
    assert (states(), nightly()) == (["fresh", "stale"], [True, False])
    shop.keys = lambda: spark.table("listed")
    assert "stored filter table" in shop.ask().note
    assert "only some of its keys" in shop.ask(where="kind = 7").note


def kinds(spark, query, folder):
    return [
        each.kind for each in checked_query(spark, query, filters=folder, secret=REFERENCE).filters
    ]


def test_a_key_computed_from_the_stored_column_is_not_served(spark, shop):
    shop.store("n")
    shop.keys().createOrReplaceTempView("stored_keys")
    shifted = "SELECT n + (SELECT max(kind) FROM stored_keys) AS id FROM stored_keys"
    assert kinds(
        spark, f"SELECT * FROM range(5000) RIGHT JOIN ({shifted}) USING (id)", shop.folder
    ) == ["exact"]


@pytest.mark.parametrize(
    "where", ["to_date(url, 'yyyy') IS NULL", "string(price) < '5'", "_metadata.file_size > 0"]
)
def test_a_predicate_that_is_not_known_to_be_harmless_proves_nothing(shop, conf, where):
    conf({"spark.sql.ansi.enabled": "false"})
    shop.store(where=where)
    assert shop.ask(where=where).kind == "keyed"


def test_settings_may_differ_and_read_options_may_not(spark, shop, conf):
    shop.store()
    conf({"spark.sql.shuffle.partitions": "3", "spark.sql.debug.maxToStringFields": "99"})
    conf({"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MILLIS"})
    assert shop.ask().kind == "stored"
    shop.keys = lambda: spark.read.option("ignoreCorruptFiles", True).parquet(shop.path)
    assert "or reader setting" in shop.ask().note


def test_another_time_zone_matters_only_to_a_time(spark, shop, conf, tmp_path):
    shop.probe = shop.probe.selectExpr("*", "date_from_unix_date(int(n)) day")
    dated = saved(shop.probe.where("n % 10 = 0"), tmp_path / "dated")
    shop.keys = lambda: dated
    for key, note in (
        ("url", "It is the stored"),
        ("day", "now read with another .* time zone"),
    ):
        conf({"spark.sql.session.timeZone": "UTC"})
        shop.store(key)
        conf({"spark.sql.session.timeZone": "Asia/Tokyo"})
        assert re.search(note, shop.ask(key).note)


def test_a_build_that_no_query_could_use_says_why(spark, shop, caplog, tmp_path):
    def warning(frame, on="url", **options):
        caplog.clear()
        lbf.build(frame, on, secret=REFERENCE, **options).save(tmp_path / "f")
        return caplog.text

    keys = shop.keys()
    keys.write.json(str(tmp_path / "json"))
    assert "never use" not in warning(keys.where("kind = 1"))
    assert "not a plain scan" in warning(shop.probe)
    assert "Only Parquet" in warning(spark.read.json(str(tmp_path / "json")))
    assert "not a plain scan" in warning(keys.distinct())
    assert "key is computed" in warning(keys.selectExpr("upper(url) url"))
    assert "a predicate" in warning(keys.where("length(url) > 2"))
    assert "has features" in warning(keys, probe=keys, features=["kind"])
    skipping = spark.read.option("ignoreCorruptFiles", True).parquet(shop.path)
    assert "ignorecorruptfiles" in warning(skipping).lower()


def overwrite(file, ids, seconds_later):
    """The same name and size."""
    pq.write_table(pa.table({"id": ids}), file)
    os.utime(file, (1e9, 1e9 + seconds_later))


def test_a_file_overwritten_behind_spark_s_listing_loses_no_row(spark, enable, tmp_path):
    file, folder = tmp_path / "keys.parquet", tmp_path / "filters"
    overwrite(file, [1, 2, 3], 0)
    keys = spark.read.parquet(str(file))
    lbf.build(keys, "id", secret=REFERENCE).save(folder / "keys.lbf")
    enable(filters=folder, secret=REFERENCE, force=True)
    planned, fooled = (spark.range(200).join(keys, "id", "right") for _ in range(2))
    assert "LbfCheck" in physical_plan(planned)

    assert "LbfCheck" in physical_plan(fooled)

    overwrite(file, [101, 102, 103], 0)
    assert sorted(row.id for row in fooled.collect()) == [101, 102, 103]
    overwrite(file, [101, 102, 103], 5)
    assert sorted(row.id for row in planned.collect()) == [101, 102, 103]
    assert kinds(spark, lambda: spark.range(200).join(keys, "id"), folder) == ["exact"]


@pytest.mark.parametrize("is_adaptive", [True, False])
def test_a_wrong_stored_filter_cannot_empty_the_probe_side(spark, conf, tmp_path, is_adaptive):
    """Spark removes a join with an empty side, so no check could come after the filtering."""
    conf({"spark.sql.adaptive.enabled": is_adaptive})
    file, folder = tmp_path / "keys.parquet", tmp_path / "filters"
    overwrite(file, [1, 2, 3], 0)
    keys = spark.read.parquet(str(file))
    save_as_format_2_did(lbf.build(keys, "id", secret=REFERENCE), folder / "keys.lbf")
    overwrite(file, [101, 102, 103], 0)
    probe = saved(spark.range(100, 200), tmp_path / "probe")
    (used,) = kinds(spark, lambda: probe.join(keys.hint("LBF"), "id"), folder)
    assert used == "passes every row: its build side has a key that the stored filter lacks"


def test_orc_that_is_read_by_position_is_not_served_by_another_column(spark, tmp_path):
    path = str(tmp_path / "t")
    spark.range(10).selectExpr("id AS _col0", "id + 100 AS _col1").write.orc(path)
    built = lbf.build(spark.read.schema("id long, other long").orc(path), "id", secret=REFERENCE)
    built.save(tmp_path / "filters/keys.lbf")
    swapped = spark.read.schema("other long, id long").orc(path).hint("LBF")
    assert kinds(spark, lambda: spark.range(200).join(swapped, "id"), tmp_path / "filters") != [
        "stored"
    ]


def test_a_stray_file_in_the_folder_changes_no_decision(spark, enable, tmp_path):
    (tmp_path / "filters").mkdir()
    keys = saved(spark.range(0, 10**6, 4), tmp_path / "keys")
    enable(filters=tmp_path / "filters", secret=REFERENCE)

    def decision():
        return lbf.explain(spark.range(10**6).join(keys, "id")).joins[0].code

    before = decision()
    (tmp_path / "filters/notes.txt").write_text("no filter")
    assert decision() == before == "MostRowsMatch"


def test_a_filter_of_format_2_still_serves_and_follows_its_table(spark, shop):
    save_as_format_2_did(lbf.build(shop.keys(), "url", secret=REFERENCE), shop.folder / "keys.lbf")
    assert shop.ask().kind == "stored"
    spark.range(1, 2).selectExpr(*shop.columns).write.parquet(shop.path, mode="append")
    loaded = lbf.load(shop.folder / "keys.lbf", secret=REFERENCE)
    assert loaded.apply(shop.probe).join(shop.keys(), "url").count() == 501


def test_the_plugin_refuses_a_short_secret_from_a_property(spark, shop, conf, enable):
    shop.store()
    enable(force=True)
    launch_properties = spark._jsc.sc().conf()
    launch_properties.set("spark.short.secret", "s" * 31)
    conf({"spark.lbf.filters": str(shop.folder), "spark.lbf.secret": "conf:spark.short.secret"})
    (used,) = lbf.explain(shop.probe.join(shop.keys(), "url", "right")).filters
    launch_properties.remove("spark.short.secret")
    assert "too short" in used.note


def test_a_secret_under_a_name_that_spark_shows_is_refused(spark, shop, conf, enable):
    shop.store()
    enable(force=True)
    conf({"spark.lbf.filters": str(shop.folder), "spark.lbf.secret": "conf:spark.app.name"})
    (used,) = lbf.explain(shop.probe.join(shop.keys(), "url", "right")).filters
    assert "spark.redaction.regex" in used.note
