"""`read_parquet` gives the schema and rows of `spark.read.parquet` followed by `apply`."""

import datetime as dt
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F
from sklearn.linear_model import LogisticRegression
from support import REFERENCE, physical_plan, rows, saved

import lbf_spark as lbf
from lbf_spark.built.parquet import listing, reading

classic = pytest.mark.classic
COLUMNS = [
    "nullif(int(id), 6) AS k",
    "CAST(id / 3 AS decimal(9, 2)) small",
    "CAST(id / 3 AS decimal(30, 8)) large",
    "timestamp_micros(id * 99999999999 - 77) time",
    "CAST(timestamp_micros(id * 999) AS timestamp_ntz) local",
    "date_add(DATE'0001-01-01', int(id) * 3000) day",
    "if(id % 4 = 0, NULL, named_struct('a', array(id, NULL), 't', timestamp_seconds(id))) nested",
    "map(string(id), array(float(id / 7), float('NaN'))) pairs",
    "binary(string(id)) bytes",
    "tinyint(id % 100) `a.b`",
    "nullif(concat('a b/%', id % 2), 'a b/%1') land",
    "date_add(DATE'2024-01-01', int(id % 3)) batch",
]


@pytest.fixture(scope="module")
def thirds():
    with lbf.from_keys({"k": range(0, 300, 3)}, secret=REFERENCE) as built:
        yield built


def shown(frame):
    return rows(frame.select(F.to_json(F.struct("*"))))


def assert_same(spark, built, path, on=None, columns=None):
    ours = built.read_parquet(path, on, columns=columns, spark=spark)
    theirs = built.apply(spark.read.parquet(str(path)), on).select(columns or "*")
    assert ours.schema == theirs.schema
    found = shown(ours)
    assert found == shown(theirs)
    return found.total()


@pytest.mark.parametrize("times", ["INT96", "TIMESTAMP_MICROS", "TIMESTAMP_MILLIS"])
def test_every_type_in_partition_folders(spark, conf, thirds, tmp_path, times):
    conf({"spark.sql.parquet.outputTimestampType": times})
    conf(
        {
            f"spark.sql.parquet.{kind}RebaseModeInWrite": "CORRECTED"
            for kind in ("datetime", "int96")
        }
    )
    conf({"spark.sql.session.timeZone": "Asia/Kolkata"})
    folder = tmp_path / "a b%20"
    spark.range(200).selectExpr(*COLUMNS).write.partitionBy("land", "batch").parquet(str(folder))
    for hidden in ("_notes.txt", ".draft.parquet"):
        (folder / hidden).write_text("not Parquet")
    assert assert_same(spark, thirds, folder) == 66
    assert assert_same(spark, thirds, folder, "K", ["batch", "nested"]) == 66
    by_folder = lbf.from_keys([dt.date(2024, 1, 2)], secret=REFERENCE)
    assert assert_same(spark, by_folder, folder, "batch", ["land"]) == 67

    # As for a store that only pyarrow reaches
    table = listing.listed_by_pyarrow(spark, str(folder))
    ours, theirs = reading.read(thirds._deployment, table, None), thirds.read_parquet(folder)
    assert (ours.schema, shown(ours)) == (theirs.schema, shown(theirs))


def test_files_that_pyarrow_wrote_with_columns_that_differ(spark, conf, thirds, tmp_path):
    columns = {
        "k": pa.array([3, 4, 6], pa.uint32()),
        "huge": pa.array([2**64 - 1, 0, None], pa.uint64()),
        "kind": pa.array(["a", "b", None]).dictionary_encode(),
        "text": pa.array(["é", "", "x"], pa.large_string()),
        "view": pa.array(["longer than twelve bytes", None, "x"], pa.string_view()),
        "money": [Decimal("1.50"), None, Decimal("-2.25")],
        "naive": pa.array([1, 2, -3], pa.timestamp("ms")),
        "zoned": pa.array([1, 2, -3], pa.timestamp("us", "Europe/Paris")),
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    assert assert_same(spark, thirds, tmp_path / "a.parquet") == 2
    assert (
        listing.listed_by_pyarrow(spark, str(tmp_path)).frame.schema
        == spark.read.parquet(str(tmp_path)).schema
    )
    pq.write_table(pa.table({"K": pa.array([9], pa.uint32())}), tmp_path / "b.parquet")
    assert assert_same(spark, thirds, tmp_path) == 3


@classic
def test_row_groups_are_shared_out_and_skipped(spark, monkeypatch, tmp_path):
    monkeypatch.setattr(reading, "_TASK_BYTES", 400_000)
    pq.write_table(pa.table({"k": np.arange(100_000)}), tmp_path / "t.parquet", row_group_size=1000)
    everything = lbf.from_keys({"k": np.arange(100_000)}, secret=REFERENCE).read_parquet(tmp_path)
    assert tuple(everything.selectExpr("count(*)", "count(DISTINCT k)").first()) == (100_000,) * 2
    assert everything.groupBy(F.spark_partition_id()).count().count() > 1
    some = lbf.from_keys({"k": np.arange(41_500, 43_500)}, secret=REFERENCE)
    assert (some.read_parquet(tmp_path).count(), some.metrics.rows_in) == (2000, 3000)


@classic
def test_spark_does_not_take_a_large_table_for_a_small_one(spark, conf, thirds, tmp_path):
    pq.write_table(pa.table({"k": np.arange(100_000)}), tmp_path / "t.parquet")
    conf({"spark.sql.autoBroadcastJoinThreshold": "100k"})
    joined = thirds.read_parquet(tmp_path).join(spark.range(10**9).toDF("k"), "k")
    assert "Broadcast" not in physical_plan(joined)


@classic
def test_a_classifier_that_needs_python_and_features(spark, tmp_path):
    made = spark.range(4000).selectExpr(
        "xxhash64(id) k", "if(id % 10 = 0, 90, 0) + id % 20 AS hint", "id"
    )
    probe = saved(made, tmp_path / "t")
    build = probe.where("id % 10 = 0").select("k").localCheckpoint()
    built = lbf.build(
        build, "k", probe=probe, features=["hint"], model=LogisticRegression(), secret=REFERENCE
    )
    assert 400 <= assert_same(spark, built, tmp_path / "t", columns=["id"]) < 600


def test_what_it_cannot_read_as_spark_does_is_refused_by_name(spark, conf, thirds, tmp_path):
    def refused(name, message, **options):
        with pytest.raises(Exception, match=message):
            thirds.read_parquet(tmp_path / name, **options).collect()

    saved(spark.sql("SELECT 3 k, INTERVAL 1 DAY AS span, 'x' s"), tmp_path / "odd")
    refused("odd", "span is interval day.*use spark.read.parquet")
    assert assert_same(spark, thirds, tmp_path / "odd", columns=["s"]) == 1
    refused("odd", "has no column 'spam': did you mean 'span'", columns=["spam"])
    refused("odd", "holds bigint and column 's' is string", on="s")
    refused("nowhere", "Can't read .*nowhere")
    conf({"spark.sql.parquet.datetimeRebaseModeInWrite": "LEGACY"})
    saved(spark.sql("SELECT 3 k, array(DATE'1000-03-01') old"), tmp_path / "old")
    refused("old", "old has a date before 1900")
    (tmp_path / "mixed").mkdir()
    for name, value in (("a", 1), ("b", "x")):
        pq.write_table(pa.table({"k": [3], "v": [value]}), tmp_path / "mixed" / name)
    refused("mixed", "stores v as string, and the table has int64")
    planned = thirds.read_parquet(tmp_path / "mixed/a")
    pq.write_table(pa.table({"k": [3, 6], "v": [1, 2]}), tmp_path / "mixed/a")
    with pytest.raises(Exception, match="has changed since it was listed"):
        planned.collect()
    conf({"spark.sql.files.ignoreCorruptFiles": True})
    refused("odd", "ignoreCorruptFiles is set")


def test_char_values_are_padded_as_spark_pads_them(spark, conf, thirds, tmp_path):
    spark.sql("CREATE TABLE codes (k int, c char(3), inside array<char(3)>) USING parquet")
    spark.sql("INSERT INTO codes VALUES (3, 'é', array('a'))")
    saved(spark.table("codes"), tmp_path / "t")
    assert assert_same(spark, thirds, tmp_path / "t", columns=["c"]) == 1
    with pytest.raises(lbf.LbfError, match="inside has a CHAR inside it"):
        thirds.read_parquet(tmp_path / "t")
    pq.write_table(
        pa.table({"k": pa.array([6], pa.int32()), "c": ["éé"]}), tmp_path / "t/z.parquet"
    )
    for pads, text in ((True, "éé "), (False, "éé")):
        conf({"spark.sql.readSideCharPadding": pads})
        assert assert_same(spark, thirds, tmp_path / "t", columns=["c"]) == 2
        assert (
            thirds.read_parquet(tmp_path / "t", columns=["k", "c"]).sort("k").tail(1)[0].c == text
        )


@pytest.mark.parametrize(
    ("value", "is_read"),
    [
        ("timestamp_micros(9089380393200000000)", False),
        ("array(struct(timestamp_micros(-2150000000000000000)))", False),  # It wraps to near 1970.
        ("timestamp_micros(-210866976000000001)", False),
        ("timestamp_micros(-210866803200000000)", False),  # Julian day 0
        (
            "array(struct(timestamp_micros(0)), struct(timestamp_micros(-210866803199999999)))",
            False,
        ),
        ("named_struct('a', timestamp_micros(0), 'b', array(timestamp_micros(5)))", True),
        ("array(timestamp'0001-01-01', timestamp'2300-01-01', timestamp'+20000-01-01')", True),
    ],
)
def test_an_int96_is_read_as_spark_reads_it_or_refused(
    spark, conf, thirds, tmp_path, value, is_read
):
    conf({"spark.sql.parquet.int96RebaseModeInWrite": "CORRECTED"})
    saved(spark.sql(f"SELECT 3 k, {value} AS t"), tmp_path / "t")
    if is_read:
        assert assert_same(spark, thirds, tmp_path / "t") == 1
    else:
        with pytest.raises(Exception, match="t has an INT96 timestamp"):
            thirds.read_parquet(tmp_path / "t").count()


def test_an_int96_with_a_negative_time_of_day_is_refused(thirds, tmp_path):
    table = pa.table({"k": [3], "t": pa.array([5], pa.timestamp("us"))})
    plain = {"compression": None, "use_dictionary": False}
    pq.write_table(table, file := tmp_path / "t", use_deprecated_int96_timestamps=True, **plain)
    stored, negative = (nanos.to_bytes(8, "little", signed=True) for nanos in (5000, -5000))
    file.write_bytes(file.read_bytes().replace(stored, negative))
    with pytest.raises(Exception, match="t has an INT96 timestamp"):
        thirds.read_parquet(file).count()


def test_text_that_is_not_utf8_and_a_setting_in_capitals(spark, conf, tmp_path):
    conf({"spark.sql.caseSensitive": "TRUE"})
    texts = saved(spark.sql("SELECT string(X'61FF') k, 1 v, 2 V"), tmp_path / "t")
    with lbf.build(texts, "k", secret=REFERENCE) as built:
        read = built.read_parquet(tmp_path / "t").selectExpr("hex(k)", "v", "V")
        assert list(map(tuple, read.collect())) == [("61FF", 1, 2)]


def test_without_a_connector_only_plain_partitions_are_listed(spark, tmp_path):
    def listed(*folders):
        home = Path(tempfile.mkdtemp(dir=tmp_path))
        for folder in folders:
            (home / folder).mkdir(parents=True)
            pq.write_table(pa.table({"k": [3]}), home / folder / "part")
        ours = listing.listed_by_pyarrow(spark, home.as_uri()).frame.dtypes
        assert ours == spark.read.parquet(str(home)).dtypes
        return ours[-1][1]

    assert (listed("p=1", "p=-2"), listed("p=1", "p=5000000000")) == ("int", "bigint")
    for folders, words in {
        (): "holds no data",
        ("k=1",): "in the files too",
        ("p=1", "q=1"): "not partitioned as the others",
        ("p=1.5",): "only Spark can tell",
    }.items():
        with pytest.raises(lbf.LbfError, match=words):
            listed(*folders)


def test_columns_that_it_cannot_tell_apart_are_refused(spark, thirds, tmp_path):
    for folder in ("t/length=1", "u"):
        saved(spark.sql("SELECT 3 k, struct(1 a) s"), tmp_path / folder)
    with pytest.raises(lbf.LbfError, match="partition column is named length"):
        thirds.read_parquet(tmp_path / "t", spark=spark)
    with pytest.raises(lbf.LbfError, match="whole columns"):
        thirds.read_parquet(tmp_path / "u", columns=["s.a"], spark=spark)


def test_a_column_of_another_type_than_the_filter_s_is_refused(spark, tmp_path):
    spark.range(9).write.parquet(str(tmp_path / "t"))
    with lbf.from_keys(["1"]) as texts, pytest.raises(lbf.LbfError, match="holds string"):
        texts.read_parquet(str(tmp_path / "t"), "id")
