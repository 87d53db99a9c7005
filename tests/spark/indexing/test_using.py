"""Queries that use an index give the plain rows, and open few files."""

import os
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from indexed_tables import Events, fates
from jvm_log import skipping_warnings
from pyspark.sql import functions as F
from support import (
    MODE,
    REFERENCE,
    checked_query,
    files_skipped_by,
    final_plan,
    last_metrics,
    lose_shuffles,
    physical_plan,
    rows,
    saved,
)

import lbf_spark as lbf

pytestmark = [pytest.mark.classic, pytest.mark.usefixtures("patient")]
THRESHOLD = "spark.lbf.threshold."


@pytest.fixture(scope="module")
def events(spark, tmp_path_factory):
    """With one file that came after the index."""
    made = Events(spark, tmp_path_factory.mktemp("using"))
    made.index()
    made.append()
    return made


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize(
    ("hint", "how"), [("broadcast", "inner"), ("merge", "inner"), ("merge", "anti")]
)
def test_a_join_opens_the_files_with_its_keys(events, conf, adaptive, hint, how):
    conf({"spark.sql.adaptive.enabled": adaptive})
    batch = events.made(590, 3000).select("k").hint(hint)
    assert fates(events.checked(lambda: batch.join(events.read(), "k", how))) == (1, 5, 1)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("k = md5('5')", (1, 5, 1)),
        ("k <=> md5('5') AND v < 9", (1, 5, 1)),
        ("k = 'absent'", (0, 6, 1)),
        ("k = md5('5') OR k IN (md5('105'), NULL)", (2, 4, 1)),
        (f"k IN ({', '.join(f'md5(string({n}))' for n in range(180, 220))})", (2, 4, 1)),
    ],
    ids=["equal", "null-safe", "absent", "or", "long list"],
)
def test_a_predicate_needs_no_join(events, condition, expected):
    assert fates(events.checked(lambda: events.read().where(condition))) == expected


@pytest.mark.parametrize("condition", ["k = md5('5') OR v = 3", "k != md5('5')", "k <=> NULL"])
def test_other_predicates_read_everything(spark, events, condition):
    assert events.checked(lambda: events.read().where(condition)).code == "NoKeysToLookUp"


def test_a_lookup_reads_no_more_columns_and_keeps_equal_scans_equal(events, enable):
    enable(**events.options)
    found = events.read().where("k = md5('5')")
    assert "struct<k:string,v:int>" in physical_plan(found.selectExpr("v + 1"))
    totals = found.groupBy("v").count()
    assert "ReusedExchange" in final_plan(totals.union(totals))


def test_the_sql_tab_shows_the_files(spark, events, enable):
    enable(**events.options)
    events.read().where("k = md5('5')").collect()
    shown = last_metrics(spark)
    names = ("files read", "files skipped", "files not indexed", "number of files read")
    assert [shown[name] for name in names] == ["1", "5", "1", "2"]


def test_it_gives_up_on_keys_from_everywhere(events):
    used = events.look_up(*range(0, 600, 50))
    assert (used.code, used.files_skipped) == ("KeysAreEverywhere", None)


def test_it_can_be_switched_off(spark, events):
    assert events.look_up(5, skip=False).code == "SkippingOff"
    hinted = events.read().where("k = md5('5')").hint("NO_LBF")
    assert not checked_query(spark, lambda: hinted.select("*"), **events.options).indexes


def test_executors_look_up_more_keys_than_the_driver_holds(spark, events, conf):
    conf({THRESHOLD + "keys_on_driver": 10})
    batch = events.made(590, 3000, 2).select("k")
    assert fates(events.checked(lambda: batch.join(events.read(), "k", "anti"))) == (1, 5, 1)
    totals = events.read().groupBy("k").count()
    assert events.checked(lambda: batch.join(totals, "k", "left")).code == "TooManyKeysToTestRows"


@pytest.mark.skipif(MODE != "local", reason="Removes the one JVM's shuffle files.")
@pytest.mark.parametrize(("later", "is_covered"), [(6, True), (105, False)])
def test_a_key_that_comes_after_the_choice_is_tested_against_it(
    spark, events, enable, conf, tmp_path, later, is_covered
):
    def write_key(number):
        key = events.made(number, number + 1).first().k
        pq.write_table(pa.table({"k": [key]}), tmp_path / "key", compression="none")

    conf({"spark.sql.adaptive.enabled": False, THRESHOLD + "stage_gap_nanos": 10**15})
    write_key(5)
    enable(**events.options)
    joined = spark.read.parquet(str(tmp_path / "key")).join(events.read(), "k", "left").select("id")
    assert joined.collect()[0].id == 5
    assert not lbf.explain(joined).filters
    write_key(later)
    lose_shuffles(spark)
    if is_covered:
        assert joined.collect()[0].id == later
    else:
        with pytest.raises(Exception, match="gave other keys"):
            joined.collect()


@pytest.mark.skipif(MODE != "local", reason="Removes the one JVM's shuffle files.")
def test_a_retry_needs_no_index_unless_its_keys_differ(spark, events, enable, conf, tmp_path):
    def write_keys(first):
        keys = [row.k for row in events.made(first, first + 20).collect()]
        table = pa.table({"k": keys})
        pq.write_table(table, tmp_path / "keys", compression="none", write_statistics=False)

    conf({"spark.sql.adaptive.enabled": False, THRESHOLD + "stage_gap_nanos": 10**15})
    conf({THRESHOLD + "keys_on_driver": 10})
    write_keys(0)
    shutil.copytree(events.filters, tmp_path / "filters")
    enable(**events.options | {"filters": tmp_path / "filters"})
    joined = spark.read.parquet(str(tmp_path / "keys")).join(events.read(), "k", "left")
    first = rows(joined)
    assert fates(lbf.explain(joined).indexes[0]) == (1, 5, 1)
    shutil.rmtree(tmp_path / "filters")
    lose_shuffles(spark)
    assert rows(joined) == first
    write_keys(100)
    lose_shuffles(spark)
    with pytest.raises(Exception, match="gave other keys"):
        joined.collect()


def test_a_seeded_choice_above_a_predicate_picks_the_same_rows(spark, events):
    keys = ", ".join(f"md5('{number}')" for number in range(150, 350))

    def found():
        return events.read().where(f"k IN ({keys})")

    for query in (
        lambda: found().sample(fraction=0.5, seed=1),
        lambda: found().select("k", F.rand(1) + 1, F.monotonically_increasing_id()),
    ):
        assert not checked_query(spark, query, **events.options).indexes


def test_each_batch_of_a_stream_uses_it(spark, events, enable, tmp_path):
    enable(**events.options)

    def catch_up():
        stream = spark.readStream.schema("k string").parquet(str(tmp_path / "in"))
        writer = stream.join(events.read(), "k").writeStream.trigger(availableNow=True)
        writer.option("checkpointLocation", f"{tmp_path}/state").start(
            str(tmp_path / "out")
        ).awaitTermination()

    for first in (5, 305):
        events.made(first, first + 2).select("k").write.parquet(str(tmp_path / "in"), "append")
        assert files_skipped_by(spark, catch_up) >= 5
    assert {row.id for row in spark.read.parquet(str(tmp_path / "out")).collect()} == {
        5,
        6,
        305,
        306,
    }


KEYS = {
    "flag": "id = 5",
    "small": "if(id = 5, -0.0f, float(id + 1))",
    "big": "if(id = 5, double('nan'), id / 3)",
    "bytes": "unhex(md5(string(id)))",
    "amount": "cast(hash(id) / 100 AS decimal(20, 2))",
    "moment": "timestamp_micros(hash(id))",
    "padded": "string(pmod(hash(id), 99999))",
}


def test_every_kind_of_key_alone_and_together(spark, tmp_path):
    types = "flag boolean, small float, big double, bytes binary, amount decimal(20, 2)"
    spark.sql(
        f"CREATE TABLE kinds ({types}, moment timestamp, padded char(9), part int) USING parquet "
        f"PARTITIONED BY (part) LOCATION '{tmp_path}/kinds'"
    )
    try:
        made = spark.range(40, numPartitions=4).selectExpr(*KEYS.values(), "int(id div 20)")
        made.write.insertInto("kinds")
        wanted = saved(spark.table("kinds").where("flag"), tmp_path / "wanted")
        for number, on in enumerate([["padded"], ["small"], [*reversed(KEYS), "part"]]):
            options = {"filters": tmp_path / str(number), "secret": REFERENCE, "force": False}
            card = lbf.index(spark.table("kinds"), on, options["filters"], secret=REFERENCE)
            assert card.keys == 40

            def join(on=on):
                return spark.table("kinds").join(F.broadcast(wanted), sorted(on), "semi")

            (used,) = checked_query(spark, join, **options).indexes
            assert (join().count(), used.files_read, used.files_unindexed) == (1, 1, 0)
    finally:
        spark.sql("DROP TABLE kinds")


def test_a_file_that_is_overwritten_is_read_even_from_an_old_listing(spark, enable, tmp_path):
    def write(name, key):
        pq.write_table(pa.table({"k": [key]}), tmp_path / "t" / name, write_statistics=False)

    (tmp_path / "t").mkdir()
    for name in "abc":
        write(name, name)
    table = spark.read.parquet(str(tmp_path / "t"))
    lbf.index(table, "k", tmp_path / "filters", secret=REFERENCE)
    write("b", "z")
    enable(filters=tmp_path / "filters", secret=REFERENCE)
    found = table.where("k = 'z'")
    assert (len(found.collect()), fates(lbf.explain(found).indexes[0])) == (1, (0, 2, 1))


def flip(file, at):
    data = bytearray(file.read_bytes())
    data[at] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("*.part", os.remove),
        ("*.part", lambda file: os.truncate(file, 50)),
        ("*.part", lambda file: flip(file, 40)),
        ("*.part", lambda file: flip(file, 0)),
        ("*.manifest", lambda file: flip(file, 90)),
        ("*.manifest", lambda file: os.truncate(file, 0)),
    ],
    ids=["missing", "short", "page", "directory", "manifest", "empty manifest"],
)
def test_a_damaged_index_means_no_index_and_one_warning(spark, events, tmp_path, pattern, harm):
    shutil.copytree(events.filters, tmp_path / "filters")
    for file in (tmp_path / "filters").glob(f"*/{pattern}"):
        harm(file)
    with skipping_warnings(spark, "is not used") as warnings:
        codes = [events.look_up(5, filters=tmp_path / "filters").code for _ in range(2)]
    assert (codes, len(warnings)) == (["IndexUnreadable"] * 2, 1)


def test_a_wrong_secret_means_no_index_and_an_older_one_opens_it(events, monkeypatch):
    monkeypatch.setenv("LBF_NEW_SECRET", "n" * 40)
    assert events.look_up(5, secret="env:LBF_NEW_SECRET").code == "IndexOfAnotherSecret"
    assert fates(events.look_up(5, secret=["env:LBF_NEW_SECRET", REFERENCE])) == (1, 5, 1)


def test_a_column_that_is_read_differently_has_no_index(spark, events, conf, enable):
    enable(**events.options)
    planned = events.read().where("k = md5('5')")
    physical_plan(planned)
    conf({"spark.sql.caseSensitive": True})
    assert rows(planned).total() == 1
    assert last_metrics(spark)["number of files read"] == "7"
    assert events.look_up(5).code == "ColumnReadDifferently"
