"""An index loses no row to a changed file, shows no key, and destroys nothing."""

import hashlib
import json
import os

import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
import pytest
from indexed_tables import Events, fates
from support import REFERENCE, SECRET, cancelled, checked_query

import lbf_spark as lbf
from lbf_spark.indexes import manifest
from lbf_spark.indexes.job import builder
from lbf_spark.secret import Secret

pytestmark = [pytest.mark.classic, pytest.mark.usefixtures("patient")]


@pytest.fixture
def events(spark, tmp_path):
    return Events(spark, tmp_path, files=4)


def export(folder, first):
    """Whatever `first` is, the files have the same names, sizes and times."""
    folder.mkdir(exist_ok=True)
    for number in range(3):
        file, start = folder / f"{number}.parquet", first + 10 * number
        pq.write_table(pa.table({"k": range(start, start + 10)}), file, compression="none")
        os.utime(file, (1e9, 1e9))


def looked_up(spark, tmp_path, key):
    def query():
        return spark.read.parquet(str(tmp_path / "t")).where(f"k = {key}")

    assert query().count() == 1
    return fates(checked_query(spark, query, filters=tmp_path / "f", secret=REFERENCE).indexes[0])


def index(spark, tmp_path):
    table = spark.read.parquet(str(tmp_path / "t"))
    return lbf.index(table, "k", tmp_path / "f", secret=REFERENCE)


def test_a_file_with_the_same_size_and_time_is_another_file(spark, tmp_path):
    export(tmp_path / "t", 0)
    index(spark, tmp_path)
    export(tmp_path / "t", 100)
    assert looked_up(spark, tmp_path, 105) == (0, 0, 3)
    assert (index(spark, tmp_path).files_read, looked_up(spark, tmp_path, 105)) == (3, (1, 2, 0))


def test_a_second_action_fails_if_a_skipped_file_has_changed(spark, enable, tmp_path):
    export(tmp_path / "t", 0)
    index(spark, tmp_path)
    enable(filters=tmp_path / "f", secret=REFERENCE)
    query = spark.read.parquet(str(tmp_path / "t")).where("k IN (5, 115)")
    assert len(query.collect()) == len(query.collect()) == len(query.rdd.collect()) == 1
    export(tmp_path / "t", 100)
    with pytest.raises(Exception, match="make the DataFrame again"):
        query.collect()


def as_format_1(file, table):
    """That format knew a local file by its path, size and time, and left its manifest in clear."""
    opened = manifest.verified(data := file.read_bytes(), Secret(SECRET.encode(), "test"))
    contents = json.loads(opened.keyring.decrypt(data[36:]))
    for entry, part in zip(contents["files"], sorted(table.iterdir()), strict=True):
        facts = [f"file:{part}", str(part.stat().st_size), str(10**12), ""]
        spelt = "".join(f"{len(each)}:{each}" for each in facts)
        entry[0] = hashlib.sha256(spelt.encode()).hexdigest()[:24]
    signed = data[:8] + b"\1\0\0\0" + data[12:36] + json.dumps(contents).encode()
    file.write_bytes(signed + opened.keyring.mac().update(signed).digest())


def test_an_index_of_format_1_serves_until_a_run_replaces_it(spark, tmp_path):
    export(tmp_path / "t", 0)
    index(spark, tmp_path)
    (old,) = tmp_path.glob("f/*/*.manifest")
    as_format_1(old, tmp_path / "t")
    assert looked_up(spark, tmp_path, 5) == (1, 2, 0)
    export(tmp_path / "t", 100)
    assert looked_up(spark, tmp_path, 105) == (0, 0, 3)
    assert (index(spark, tmp_path).files_read, old.exists()) == (3, False)


def test_no_file_of_an_index_shows_a_key_or_a_name(spark, tmp_path):
    keys = spark.range(60_000, numPartitions=6).selectExpr(
        "format_string('u%05d@example.com', id) k"
    )
    keys.write.parquet(str(tmp_path / "t"))
    index(spark, tmp_path)
    (file,) = tmp_path.glob("f/*/*.manifest")
    regions = manifest.verified(file.read_bytes(), Secret(SECRET.encode(), "test")).manifest.regions
    stored = b"".join(each.read_bytes() for each in tmp_path.glob("f/*/0*"))
    shown = [
        text for each in regions for text in (each.low, each.low.hex().encode()) if len(text) > 3
    ]
    assert len(shown) > 1
    assert [text for text in [*shown, str(tmp_path).encode()] if text in stored] == []


@pytest.mark.parametrize(
    ("kind", "key", "schema", "is_indexed"),
    [
        ("orc", "timestamp_seconds(id)", "k timestamp", False),
        ("orc", "timestamp_seconds(id)", "k long", False),
        ("orc", "id", "k long, at timestamp", True),
        ("parquet", "timestamp_seconds(id)", "k timestamp", True),
    ],
)
def test_a_time_that_each_executor_reads_in_its_own_zone_is_not_indexed(
    spark, tmp_path, kind, key, schema, is_indexed
):
    rows = spark.range(4, numPartitions=2).selectExpr(f"{key} k", "current_timestamp() at")
    rows.write.format(kind).save(str(tmp_path / "t"))
    table = spark.read.schema(schema).format(kind).load(str(tmp_path / "t"))
    assert (
        lbf.index(table, "k", tmp_path / "f", secret=REFERENCE, model=None).files == 2 * is_indexed
    )


def test_parquet_of_the_old_calendar_that_names_no_zone_is_not_indexed(spark, tmp_path):
    times = pa.table({"k": pa.array([0], pa.timestamp("us", "UTC"))})
    (tmp_path / "t").mkdir()
    pq.write_table(
        times.replace_schema_metadata({"org.apache.spark.version": "2.4.8"}), tmp_path / "t/a"
    )
    assert index(spark, tmp_path).files == 0


def test_an_index_inside_its_table_is_refused_unless_spark_ignores_it(spark, events, tmp_path):
    events.read().write.partitionBy("v").parquet(str(tmp_path / "t"))
    (tmp_path / "link").symlink_to(tmp_path / "t")
    for source, output in [("t", "t"), ("t", "link/filters"), ("t/v=*", "t/filters")]:
        with pytest.raises(lbf.LbfError, match="inside the table"):
            lbf.index(
                spark.read.parquet(f"{tmp_path}/{source}"), "k", tmp_path / output, secret=REFERENCE
            )
    table = spark.read.parquet(str(tmp_path / "t"))
    lbf.index(table, "k", tmp_path / "t/_filters", secret=REFERENCE, model=None)
    assert spark.read.parquet(str(tmp_path / "t")).count() == 400


def test_indexing_some_files_keeps_the_rest(spark, events):
    def some(pattern, **options):
        table = spark.read.parquet(f"{events.path}/part-0000{pattern}*")
        return lbf.index(table, "k", events.filters, secret=REFERENCE, **options).files

    assert (some("[01]", model=None), some("[23]"), some("[01]")) == (2, 4, 4)
    with pytest.raises(lbf.LbfError, match="index the whole table"):
        some("[01]", fpr=1e-3)
    assert (events.index().files_read, fates(events.look_up(5, 305))) == (0, (2, 2, 0))


def test_a_damaged_part_is_mended_and_a_damaged_manifest_resets_no_option(events):
    events.index(model=None, fpr=1e-4)
    for part in events.index_files("*.part"):
        part.write_bytes(bytes(part.stat().st_size))
    assert (events.index().files_read, fates(events.look_up(5))) == (4, (1, 3, 0))
    newest = events.index_files("*.manifest")[-1]
    newest.write_bytes(newest.read_bytes()[:200])
    with pytest.raises(lbf.LbfError, match="its options are lost"):
        events.index(model=None)
    assert events.index(model=None, fpr=1e-4, worst_case_fpr=1e-3).files_read == 4


def test_a_run_that_fails_or_is_cancelled_leaves_nothing(spark, events, monkeypatch):
    events.index(model=None)
    events.append()
    before, table = events.index_files("*"), events.read()
    with monkeypatch.context() as patch:
        patch.setattr(builder, "_tallied", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            events.index()
    if pyspark.__version__ >= "4":
        with pytest.raises(lbf.LbfError, match=r"The run stopped .*cancelled"):
            cancelled(spark, lambda: lbf.index(table, "k", events.filters, secret=REFERENCE))
    assert events.index_files("*") == before
