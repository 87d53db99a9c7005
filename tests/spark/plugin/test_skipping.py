"""A scan skips by the whole set of keys, and only where its reader compares them as Spark does."""

from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StructField, StructType
from support import REFERENCE, checked_query, job_count, last_metrics, rows, saved

import lbf_spark as lbf

pytestmark = pytest.mark.classic
EDGES = {
    "byte": ["-128", "0", "127"],
    "short": ["-32768", "0", "32767"],
    "int": ["-2147483648", "0", "2147483647"],
    "long": ["-9223372036854775808", "0", "9223372036854775807"],
    "date": ["1900-01-01", "1970-01-01", "9998-12-30"],
    "timestamp": [
        "1900-01-02 00:00:00.000001",
        "1969-12-31 23:59:59.9995",
        "9998-12-29 23:59:59.999999",
    ],
    "string": ["", "a" * 5000, "\U0001f600"],  # Statistics cut long text short, or leave it out.
    "decimal(9,2)": ["-9999999.99", "0.01", "9999999.99"],
    "decimal(18,0)": ["-999999999999999999", "0", "999999999999999999"],
    "decimal(38,4)": ["-99999999999999.9999", "-0.0001", "99999999999999.9999"],
    "double": ["-inf", "-0.0", "NaN"],
}
ALLOWED = {"parquet": {*EDGES} - {"byte", "double"}, "orc": {"short", "int", "long", "date"}}


def column(spark, kind, values):
    """One value in each partition, and so in each file."""
    listed = ", ".join("NULL" if value is None else f"'{value}'" for value in values)
    return spark.range(len(values), numPartitions=len(values)).selectExpr(
        f"CAST(array({listed})[id] AS {kind}) k"
    )


def only_filter(spark, table, keys):
    (used,) = checked_query(
        spark, lambda: table.join(keys, table.k.eqNullSafe(keys.k), "right").selectExpr("hash(*)")
    ).filters
    return used


@pytest.mark.parametrize("file_format", ALLOWED)
@pytest.mark.parametrize("kind", EDGES)
def test_edge_values_and_nulls_survive_their_ranges(spark, conf, tmp_path, file_format, kind):
    conf({"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS"})
    column(spark, kind, [*EDGES[kind], None]).write.format(file_format).save(str(tmp_path / "t"))
    table = spark.read.format(file_format).load(str(tmp_path / "t"))
    low, middle, high = EDGES[kind]
    for wanted in ([low, high, None], [middle]):
        used = only_filter(spark, table, column(spark, kind, wanted))
        count = len({*wanted} - {None})
        if kind in ALLOWED[file_format]:
            assert used.tested <= count + (kind == "string")
        elif kind != "string":
            assert used.tested >= 3


@pytest.mark.parametrize("file_format", ALLOWED)
def test_text_is_skipped_by_its_bytes(spark, tmp_path, file_format):
    texts = ["b", "b ", "c" * 300 + "1", "c" * 300 + "2", "\uffee", "\U0001f600"]
    column(spark, "string", texts).write.format(file_format).save(str(tmp_path / "t"))
    table = spark.read.format(file_format).load(str(tmp_path / "t"))
    for text in texts:
        used = only_filter(spark, table, column(spark, "string", [text]))
        is_compared = file_format == "parquet" or text.isascii()
        assert (used.kept, used.tested <= 2) == (1, is_compared)
    broken = spark.range(1).selectExpr("CAST(x'61ff' AS string) k").localCheckpoint()
    broken.union(table).coalesce(1).write.format(file_format).save(str(tmp_path / "broken"))
    table = spark.read.format(file_format).load(str(tmp_path / "broken"))
    assert only_filter(spark, table, broken).kept == 1


def test_a_decimal_past_64_bits_and_missing_statistics_lose_no_row(spark, tmp_path):
    huge = column(spark, "decimal(38,0)", ["1" + "0" * 30, "2" + "0" * 30, "5"])
    assert only_filter(spark, saved(huge, tmp_path / "huge"), huge).kept == 3
    file = tmp_path / "bare.parquet"
    pq.write_table(pa.table({"k": np.arange(100)}), file, row_group_size=10, write_statistics=False)
    used = only_filter(spark, spark.read.parquet(str(file)), spark.range(5, 9).toDF("k"))
    assert (used.tested, used.kept) == (100, 4)


@pytest.mark.parametrize(
    ("file_format", "stored", "read", "value", "key"),
    [
        ("orc", "double", "long", "1.5", "1"),
        ("orc", "string", "int", "007", "7"),
        ("orc", "timestamp", "date", "2024-05-05 12:00:00", "2024-05-05"),
        ("parquet", "int", "short", "65537", "1"),
        ("parquet", "binary", "string", "abc", "abc"),
        ("parquet", "date", "int", "1970-01-03", "2"),
        ("parquet", "short", "int", "-32768", "-32768"),
        (
            "parquet",
            "timestamp",
            "timestamp",
            "2024-05-05 12:00:00.123456",
            "2024-05-05 12:00:00.123",
        ),
    ],
)
def test_a_column_read_as_another_type_loses_no_row(
    spark, conf, tmp_path, file_format, stored, read, value, key
):
    conf({"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MILLIS"})
    column(spark, stored, [value]).write.format(file_format).save(str(tmp_path / "t"))
    table = spark.read.schema(f"k {read}").format(file_format).load(str(tmp_path / "t"))
    assert only_filter(spark, table, column(spark, read, [key])).kept == 1


@pytest.mark.parametrize("file_format", ALLOWED)
def test_days_of_an_old_calendar_get_no_range(spark, conf, tmp_path, file_format):
    conf({"spark.sql.parquet.datetimeRebaseModeInWrite": "LEGACY"})
    days = column(spark, "date", ["1000-03-01", "1582-10-04"])
    days.write.format(file_format).save(str(tmp_path / "t"))
    used = only_filter(spark, spark.read.format(file_format).load(str(tmp_path / "t")), days)
    assert (used.ranges, used.kept) == (0, 2)


@contextmanager
def jvm_zone(spark, name):
    zones = spark._jvm.java.util.TimeZone
    before = zones.getDefault()
    zones.setDefault(zones.getTimeZone(name))
    try:
        yield
    finally:
        zones.setDefault(before)


@pytest.mark.parametrize("file_format", ALLOWED)
def test_a_repeated_hour_loses_no_row(spark, conf, tmp_path, file_format):
    conf({"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS"})
    with jvm_zone(spark, "America/Los_Angeles"):
        for hours in (7, 8):
            instant = column(spark, "timestamp", [f"2024-11-03 01:30:00-0{hours}:00"])
            instant.write.format(file_format).save(str(tmp_path / str(hours)))
            table = spark.read.format(file_format).load(str(tmp_path / str(hours)))
            assert only_filter(spark, table, instant).tested == 1


def test_a_column_found_by_its_field_id_gets_no_range(spark, conf, tmp_path):
    def schema(*names):
        return StructType(
            [
                StructField(name, LongType(), metadata={"parquet.field.id": n})
                for n, name in enumerate(names)
            ]
        )

    spark.createDataFrame([(1, 1001), (2, 1002)], schema("a", "k")).write.parquet(
        str(tmp_path / "t")
    )
    conf({"spark.sql.parquet.fieldId.read.enabled": True})
    table = spark.read.schema(schema("k", "a")).parquet(str(tmp_path / "t"))
    used = only_filter(spark, table, spark.range(1, 3).toDF("k"))
    assert (used.ranges, used.kept) == (0, 2)


@pytest.mark.parametrize("is_an_option", [True, False])
def test_a_damaged_file_ends_where_it_does_for_spark(spark, conf, tmp_path, is_an_option):
    file = tmp_path / "damaged.parquet"
    pq.write_table(pa.table({"k": np.arange(50_000)}), file, row_group_size=10_000)
    with file.open("r+b") as opened:
        opened.seek(pq.ParquetFile(file).metadata.row_group(2).column(0).dictionary_page_offset)
        opened.write(b"\xff" * 64)
    conf({"spark.sql.files.ignoreCorruptFiles": not is_an_option})
    table = spark.read.options(**{"ignoreCorruptFiles": True} if is_an_option else {}).parquet(
        str(file)
    )
    used = only_filter(spark, table, spark.range(45_000, 45_010).toDF("k"))
    assert (used.ranges, used.tested) == (0, 20_000)


KEYS = {
    "long": ["id"],
    "text": ["format_string('customer-%06d', id)"],
    "decimal": ["CAST(id / 100 AS decimal(20, 2))"],
    "composite": ["int(id % 97)", "date_add(DATE'2000-01-01', int(id))"],
}


def keyed(rows, kind):
    return rows.selectExpr(*(f"{key} AS k{at}" for at, key in enumerate(KEYS[kind])))


@pytest.mark.parametrize(
    ("kind", "hint"),
    [
        ("long", "broadcast"),
        ("text", "merge"),
        ("decimal", "broadcast"),
        ("composite", "broadcast"),
    ],
)
def test_each_page_is_held_against_every_key(spark, tmp_path, kind, hint):
    """Fifty keys, each on a page of its own, in 400 pages."""
    pages = {"parquet.page.row.count.limit": 100, "parquet.block.size": 65536}
    keyed(spark.range(40_000, numPartitions=2), kind).write.options(**pages).parquet(
        str(tmp_path / "t")
    )
    table, build = (
        spark.read.parquet(str(tmp_path / "t")),
        keyed(spark.range(50, 40_000, 800), kind),
    )
    (used,) = checked_query(spark, lambda: table.join(build.hint(hint), table.columns)).filters
    assert (used.tested <= 5000, used.kept >= 50) == (True, True)
    assert used.bytes_skipped > 0.6 * used.bytes_before_skipping
    assert "skipped" in used.description
    assert "sort or cluster" not in used.description


@pytest.mark.parametrize("kind", ["long", "text"])
def test_orc_skips_row_groups_between_more_than_eight_ranges(spark, tmp_path, kind):
    keyed(spark.range(100_000, numPartitions=1), kind).write.option(
        "orc.row.index.stride", 1000
    ).orc(str(tmp_path / "t"))
    table = spark.read.orc(str(tmp_path / "t"))
    build = spark.range(60).selectExpr("id div 3 * 5000 + id % 3 AS id")
    (used,) = checked_query(spark, lambda: table.join(keyed(build, kind), "k0", "right")).filters
    # Older readers would share the ranges between files, and so get none.
    assert used.tested == (20_000 if spark.version.startswith("4.3.") else 100_000)


@pytest.mark.parametrize("has_bloom", [False, True])
def test_a_few_keys_are_looked_up_in_dictionaries_and_bloom_filters(spark, tmp_path, has_bloom):
    """Each file has keys from end to end, so their statistics rule nothing out."""
    options = {
        "parquet.bloom.filter.enabled": has_bloom,
        "parquet.enable.dictionary": not has_bloom,
    }
    spread = spark.range(8000, numPartitions=8).selectExpr("id % 100 * 8 + id div 1000 AS k")
    spread.write.options(**options).parquet(str(tmp_path / "t"))
    keys = column(spark, "long", ["83", "403"])
    used = only_filter(spark, spark.read.parquet(str(tmp_path / "t")), keys)
    assert (used.files_skipped, used.groups_skipped, used.tested) == (7, 7, 1000)


def test_explain_names_the_column_to_sort_by(spark, tmp_path):
    table = saved(spark.range(9000).selectExpr("pmod(hash(id), 1000L) AS k"), tmp_path / "t")
    used = only_filter(spark, table, spark.range(100, 200).toDF("k"))
    assert used.description.endswith("To skip more of t, sort or cluster it by k.")


@pytest.mark.parametrize("is_adaptive", [True, False])
def test_two_dimensions_narrow_a_wide_table_with_no_job_of_their_own(
    spark, conf, enable, tmp_path, is_adaptive
):
    conf({"spark.sql.adaptive.enabled": is_adaptive})
    wide = [f"id + {n} AS c{n}" for n in range(110)]
    facts = spark.range(1600, numPartitions=16).selectExpr(
        "id div 400 a", "id div 100 % 4 b", *wide
    )
    table = saved(facts, tmp_path / "t")

    def run():
        before = job_count(spark)
        a, b = (F.broadcast(spark.range(2, 3).toDF(name)) for name in "ab")
        joined = table.join(a, "a").join(b, "b")
        return joined, rows(joined), job_count(spark) - before

    plain = run()
    enable(force=True)
    joined, *filtered = run()
    assert tuple(filtered) == plain[1:]
    assert {each.files_skipped for each in lbf.explain(joined).filters if each.probe == "t"} == {15}
    assert last_metrics(spark)["files skipped"] == "15"


def test_a_composite_key_with_a_null_keeps_its_partner(spark, tmp_path):
    pairs = spark.range(4, numPartitions=4).selectExpr("id a", "nullif(id, 2) b")
    table, build = saved(pairs, tmp_path / "t"), pairs.where("a >= 2").toDF("x", "y")
    on = F.expr("a = x AND b <=> y")
    assert checked_query(spark, lambda: table.join(build, on, "right")).filters


def test_text_partitions_are_skipped_by_every_key(spark, tmp_path):
    lands = spark.range(40).selectExpr("id", "nullif(concat('l/', id), 'l/7') AS k")
    lands.write.partitionBy("k").parquet(str(tmp_path / "t"))
    keys = lands.where("id % 2 = 1").select("k")
    assert only_filter(spark, spark.read.parquet(str(tmp_path / "t")), keys).files_skipped == 20


def test_a_stored_filter_skips_by_its_stretches(spark, tmp_path):
    table = saved(spark.range(8000, numPartitions=8), tmp_path / "t")
    build = saved(spark.range(2000, 2900), tmp_path / "keys")
    lbf.build(build, "id", secret=REFERENCE).save(tmp_path / "filters/keys")
    options = {"filters": tmp_path / "filters", "secret": REFERENCE}
    (used,) = checked_query(spark, lambda: table.join(build, "id", "right"), **options).filters
    assert (used.kind, used.files_skipped, used.kept) == ("stored", 7, 900)


@pytest.mark.parametrize(
    ("use", "is_skipped"), [("n", False), ("count(*) GROUP BY n", True), ("max(n)", False)]
)
def test_rows_are_skipped_below_their_numbering_only_if_no_number_is_seen(
    spark, tmp_path, use, is_skipped
):
    table = saved(spark.range(400, numPartitions=4), tmp_path / "t")
    numbered = table.withColumn("n", F.monotonically_increasing_id())
    numbered.join(spark.range(350, 353), "id", "right").createOrReplaceTempView("numbered")
    columns, _, groups = use.partition(" ")
    (used,) = checked_query(spark, f"SELECT {columns} FROM numbered {groups}").filters
    assert used.tested == (100 if is_skipped else 400)


@pytest.mark.parametrize("file_format", ["parquet", "csv", "json"])
def test_a_shuffled_join_skips_partitions_that_spark_would_read(spark, tmp_path, file_format):
    facts = spark.range(2000).selectExpr("id", "int(id % 10) AS day")
    facts.write.partitionBy("day").format(file_format).save(str(tmp_path / "t"))
    table = spark.read.format(file_format).load(str(tmp_path / "t"))
    days = saved(spark.range(10).selectExpr("int(id) day", "concat('d', id) name"), tmp_path / "d")
    (used,) = checked_query(
        spark, lambda: table.join(days.where(F.col("name") == "d3"), "day")
    ).filters
    assert used.tested == 200


@pytest.mark.classic
def test_unforced_dimensions_skip_a_large_table_with_predicates_of_its_own(spark, conf, tmp_path):
    conf({"spark.sql.autoBroadcastJoinThreshold": "10MB"})
    columns = ["id div 100000 AS a", "id % 50 AS b", "xxhash64(id) AS v"]
    table = saved(spark.range(6_000_000, numPartitions=6).selectExpr(*columns), tmp_path / "t")
    a, b = (spark.range(60).selectExpr(f"id AS {name}", f"id div 5 AS {name}5") for name in "ab")

    def query():
        joined = table.where("v BETWEEN 0 AND 1e15").join(b, "b").join(a, "a")
        return joined.where("a5 = 2 AND b5 = 3")

    used = checked_query(spark, query, force=False).filters
    assert [(each.kind, each.files_skipped) for each in used] == [("exact", 5)] * 2

    # Rows are tested where that is quicker than the join's lookups: not if most have a partner.
    stored = saved(b, tmp_path / "b")  # Or Spark would copy its predicate to the table.

    def tested(predicate):
        joined = checked_query(
            spark, lambda: table.join(stored.where(predicate), "b").groupBy().sum("b"), force=False
        )
        return sum(each.tested for each in joined.filters)

    assert (tested("b5 = 3"), tested("b5 > 0 OR b < 9")) == (6_000_000, 0)
