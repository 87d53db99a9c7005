"""Building an index and keeping it up to date, from Python and the command line."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from indexed_tables import Events, fates
from pyspark.sql import functions as F
from support import REFERENCE, at_most, saved

import lbf_spark as lbf
from lbf_spark.indexes import manifest
from lbf_spark.indexes.job import builder
from lbf_spark.indexes.job.folder import IndexFolder
from lbf_spark.indexes.job.table import IndexedTable

pytestmark = [pytest.mark.classic, pytest.mark.usefixtures("patient")]


@pytest.fixture
def events(spark, tmp_path):
    return Events(spark, tmp_path, files=4)


def test_a_run_reads_only_new_files_and_merges_and_drops_old_parts(events, monkeypatch):
    monkeypatch.setattr("lbf_spark.indexes.growth.SHARD_ENTRIES", 150)
    card = events.index(model=None)
    assert (card.files, card.files_read, card.keys, card.regions) == (4, 4, 400, 0)
    assert card.nbytes == sum(file.stat().st_size for file in events.index_files("0*"))
    assert (events.index().files_read, len(events.index_files("*.manifest"))) == (0, 1)
    first = set(events.index_files("*.part"))
    for _ in range(3):
        events.append()
        assert events.index().files_read == 1
    assert len(events.index_files("*.manifest")) == 2
    assert fates(events.look_up(5, 405, 505, 605, 9999)) == (4, 3, 0)
    for file in sorted(events.path.glob("part-*"), key=os.path.getmtime)[:4]:
        file.unlink()
    for _ in range(2):
        events.append()
        card = events.index()
    assert (card.files, card.keys) == (5, 500)
    assert not first & set(events.index_files("*.part"))
    assert fates(events.look_up(5, 405, 605, 805)) == (3, 2, 0)


TIME = "1700000000000 + id - if(id % 100 = 0, id % 9000, 0)"
TIMED = {
    "number": f"({TIME}) * 1000 + id % 999",
    "text": f"concat('0', hex({TIME}), md5(string(id)))",
}


@pytest.mark.parametrize("key", TIMED.values(), ids=TIMED)
def test_it_learns_timed_ids_and_meets_both_rates(spark, run, enable, tmp_path, key):
    def made(first, last, files):
        return spark.range(first, last, numPartitions=files).selectExpr(f"{key} AS k")

    table = saved(made(0, 100_000, 20), tmp_path / "t")
    card = lbf.index(table, "k", tmp_path / "filters", secret=REFERENCE)
    assert card.regions == 20
    assert 8 * card.nbytes / card.keys < 16
    assert card.fpr <= 1e-6 < card.worst_case_fpr <= 1e-3
    enable(filters=tmp_path / "filters", secret=REFERENCE, force=True)
    known = made(0, 100_000, 2).where("pmod(hash(k), 10000) = 0")
    joined = known.union(made(100_000, 105_000, 1)).join(table, "k", "left_semi")
    assert len(joined.collect()) == known.count() > 3
    assert lbf.explain(joined).indexes[0].files_read <= known.count() + 1

    code, said = run(f"audit {card.path} --keys @t --secret {REFERENCE} --json --guesses 4000")
    attacks = json.loads(said)["attacks"]
    assert (code, len(attacks)) == (0, 5)
    assert min(each["guesses"] for each in attacks) >= 100
    assert all(each["rate"] <= at_most(1e-3, each["guesses"]) for each in attacks)


def test_an_audit_fails_an_index_that_is_leakier_than_the_cap(events, run):
    path = events.index(fpr=0.2).path
    assert run(f"audit {path} --keys @events --secret {REFERENCE} --guesses 3000")[0] == 0
    assert run(f"audit {path} --keys @events --secret {REFERENCE} --cap 0.001")[0] == 3


def test_random_keys_get_no_model_and_show_no_key(events):
    events.index()
    events.append()
    assert events.index().regions == 0
    stored = b"".join(file.read_bytes() for file in events.index_files("0*"))
    for row in events.read().collect():
        assert row.k[:8].encode() not in stored
        assert row.k[:8].encode().hex().encode() not in stored


def test_a_probe_shows_that_new_keys_fall_among_the_old(spark, tmp_path):
    keys = spark.range(60_000).select(F.md5(F.col("id").cast("string")).alias("k"))
    table = saved(keys.repartitionByRange(6, "k"), tmp_path / "t")
    probe = keys.select(F.md5("k").alias("k"))
    card = lbf.index(table, "k", tmp_path / "filters", secret=REFERENCE, probe=probe)
    assert card.worst_case_fpr < 2e-6


def test_a_run_that_fails_or_races_leaves_a_whole_index(events, monkeypatch):
    events.index()
    events.append()
    with monkeypatch.context() as patch:  # As if it were killed after its parts were written
        patch.setattr(IndexFolder, "publish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            events.index()
    assert fates(events.look_up(5, 405)) == (1, 3, 1)
    with ThreadPoolExecutor(2) as pool:
        assert [card.files for card in pool.map(lambda _: events.index(), "ab")] == [5, 5]
    assert fates(events.look_up(5, 405)) == (2, 3, 0)


def test_a_file_that_changes_while_it_is_read_is_left_out(events, monkeypatch):
    tallied = builder._tallied

    def touching(*arguments):
        next(events.path.glob("part-*")).touch()
        return tallied(*arguments)

    monkeypatch.setattr(builder, "_tallied", touching)
    assert events.index().files == 3


def test_a_file_that_is_absent_for_a_moment_is_not_taken_for_an_empty_one(
    spark, events, monkeypatch
):
    events.read().write.partitionBy("v").saveAsTable("listed_late", path=str(events.path / "_t"))
    file, rows = next(events.path.glob("_t/*/part-*")), IndexedTable.rows

    def without_the_file(*arguments):
        file.unlink()
        spark.table(
            "listed_late"
        )._jdf.queryExecution().analyzed().child().relation().location().refresh()
        return rows(*arguments)

    monkeypatch.setattr(IndexedTable, "rows", without_the_file)
    with pytest.raises(lbf.LbfError, match="run it again"):
        lbf.index(spark.table("listed_late"), "k", events.filters, secret=REFERENCE)
    spark.sql("DROP TABLE listed_late")


def test_odd_names_get_indexes_of_their_own(spark, tmp_path):
    names = ["列" * 70, "列" * 69 + "行"]
    table = saved(spark.range(9).select("id", "id").toDF(*names), tmp_path / "a table")
    cards = [lbf.index(table, name, tmp_path / "f", secret=REFERENCE, model=None) for name in names]
    assert len({card.path for card in cards}) == 2


def test_a_run_mends_a_lost_part(events):
    events.index(model=None)
    events.index_files("*.part")[0].unlink()
    assert events.index().files_read == 4
    assert fates(events.look_up(5)) == (1, 3, 0)


def test_a_secret_rotates_and_a_wrong_one_replaces_nothing(events, monkeypatch):
    monkeypatch.setenv("LBF_NEW_SECRET", "n" * 40)
    events.index()
    before = events.index_files("*")
    with pytest.raises(lbf.LbfError, match="To rotate"):
        events.index(secret="env:LBF_NEW_SECRET")
    assert events.index_files("*") == before
    assert events.index(secret=["env:LBF_NEW_SECRET", REFERENCE]).files_read == 4
    assert fates(events.look_up(5, secret="env:LBF_NEW_SECRET")) == (1, 3, 0)


def test_the_command_indexes_and_inspect_says_how_much_is_covered(events, run):
    flags = f"--secret {REFERENCE}"
    code, said = run(f"index --table @events --on k,v --output @filters --json {flags}")
    assert (code, json.loads(said)["keys"]) == (0, 400)
    events.append()
    assert (
        "an index that covers 4 of 5 files; 400 keys on k, v" in run(f"inspect @filters {flags}")[1]
    )


def test_bad_input_is_refused_by_name(spark, events, tmp_path):
    events.read().write.json(str(tmp_path / "json"))
    table = events.read()
    for frame, on, options, words in [
        (table.where("v = 1"), "k", {}, "whole files"),
        (table.selectExpr("reverse(k) k"), "k", {}, "computed"),
        (spark.read.json(str(tmp_path / "json")), "k", {}, "Only Parquet"),
        (spark.range(3), "id", {}, "Only Parquet"),
        (table, "kk", {}, "did you mean 'k'"),
        (table, "k", {"fpr": 2}, "fpr must be"),
        (table, "k", {"secret": None}, "needs a secret"),
        ("events", "k", {}, "must be a Spark DataFrame"),
    ]:
        with pytest.raises(lbf.LbfError, match=words):
            lbf.index(frame, on, events.filters, **{"secret": REFERENCE} | options)
    assert not events.filters.exists()
    events.filters.write_text("a file")
    with pytest.raises(lbf.LbfError, match="Can't write"):
        events.index()


def test_inspect_says_why_an_index_is_of_no_use(events, run, monkeypatch):
    events.index(model=None)
    (folder,) = {file.parent.parent for file in events.index_files("*.manifest")}
    monkeypatch.setenv("LBF_OTHER", "0123456789abcdef" * 4)
    assert "unusable" in run(f"inspect {folder} --secret env:LBF_OTHER")[1]
    shutil.rmtree(events.path)
    assert "table unreadable" in run(f"inspect {folder} --secret {REFERENCE}")[1]


@pytest.mark.parametrize(
    ("options", "cure"),
    [({"fpr": 0.01, "worst_case_fpr": 0.001}, "raise it"), ({"model": "tree"}, '"auto" or None')],
)
def test_options_that_cannot_be_met_name_the_cure(events, options, cure):
    with pytest.raises(lbf.LbfError, match=cure):
        events.index(**options)


def test_a_newer_format_is_kept(events):
    events.index(model=None, worst_case_fpr=1e-9)
    (file,) = events.index_files("*.manifest")
    whole, at = file.read_bytes(), len(manifest._MAGIC)
    file.write_bytes(whole[:at] + b"\x07" + whole[at + 1 :])
    with pytest.raises(lbf.LbfError, match="upgrade lbf-spark"):
        events.index(model=None, fpr=1e-9, worst_case_fpr=1e-9)


def test_the_commands_take_a_probe_and_name_an_index_that_they_cannot_use(events, run, tmp_path):
    flags = f"--secret {REFERENCE}"
    (tmp_path / "asked.csv").write_text("id\n5\n900\n")
    assert (
        run(f"index --table @events --on id --probe @asked.csv --output @filters {flags}")[0] == 0
    )
    (index,) = events.filters.iterdir()
    assert "covers 4 of 4 files" in run(f"inspect {index} {flags}")[1]
    next(events.path.glob("part-*")).unlink()
    assert "up to date first" in run(f"audit {index} --keys @events {flags}")[1]
    events.index_files("*.manifest")[0].unlink()
    assert "no finished index" in run(f"inspect {index} {flags}")[1]
    with pytest.raises(lbf.LbfError, match="no connector"):
        lbf.index(events.read(), "k", "nosuch://bucket/filters", secret=REFERENCE)
    with pytest.raises(lbf.LbfError, match="not a stream"):
        lbf.index(events.spark.readStream.format("rate").load(), "value", index, secret=REFERENCE)
