"""Saved filters as indexes."""

import json

import pytest
from support import REFERENCE, checked_query, saved

import lbf_spark as lbf
from lbf_spark.cli import main

pytestmark = pytest.mark.classic


@pytest.fixture
def shop(spark, tmp_path):
    class Shop:
        path, folder = str(tmp_path / "keys"), tmp_path / "filters"
        columns = ("int(id) n", "concat('u', id) url", "int(id % 3) kind", "id / 4 price")
        probe = spark.range(5000).selectExpr("id n", *columns[1:])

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
        pytest.param("url", "url", marks=pytest.mark.short),
        ("n", "n"),
        ("price", "price"),
        (["kind", "url"], ["url", "n", "kind"]),
    ],
)
def test_a_stored_filter_serves_a_join(shop, stored, joined):
    shop.store(stored, probe=shop.probe)
    used = shop.ask(joined)
    assert (used.kind, used.tested, 500 <= used.kept < 620) == ("stored", 5000, True)


def test_every_query_shares_one_shipped_copy(spark, shop):
    shop.store()
    shop.ask()
    lbf.enable(spark, filters=shop.folder, secret=REFERENCE, force=True)
    joins = (shop.probe.select("url").join(shop.keys(), "url", "right") for _ in range(2))
    plans = [each._jdf.queryExecution().optimizedPlan().child().left() for each in joins]
    lbf.disable(spark)
    first, second = (plan.child().supply() for plan in plans)
    assert first.equals(second)


@pytest.mark.parametrize(
    ("stored", "asked", "covers"),
    [
        ("kind = 1", "n > 50 AND kind = 1", True),
        ("true", "kind = 1", True),
        ("kind = 1", "kind = 2", False),
        ("kind = 1", "true", False),
        (f"n IN {tuple(range(0, 400, 10))}", f"n IN {tuple(range(0, 400, 10))}", True),
        (f"n IN {tuple(range(0, 400, 10))}", f"n IN {(*range(0, 390, 10), 900)}", False),
    ],
    ids=range(6),
)
def test_it_serves_only_predicates_that_include_its_own(shop, stored, asked, covers):
    shop.store(where=stored)
    used = shop.ask(where=asked)
    assert (used.kind == "stored", "another predicate" in used.note) == (covers, not covers)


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
    assert "table" in shop.ask(where="kind = 7").note
    assert shop.ask(where="kind = 7").kind == "stored"
