"""Key ranges reach only the readers that compare a column as Spark does."""

from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StructField, StructType
from support import checked_query, saved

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
}
ALLOWED = {"parquet": {"int", "long", "date", "timestamp"}, "orc": {"short", "int", "long", "date"}}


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
        assert (used.ranges, used.tested) == (
            (count, count) if kind in ALLOWED[file_format] else (0, 3)
        )


@pytest.mark.parametrize(
    ("file_format", "stored", "read", "value", "key"),
    [
        ("orc", "double", "long", "1.5", "1"),
        ("orc", "string", "int", "007", "7"),
        ("orc", "timestamp", "date", "2024-05-05 12:00:00", "2024-05-05"),
        ("parquet", "int", "short", "65537", "1"),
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


@pytest.mark.short
@pytest.mark.parametrize("hint", ["merge", "broadcast"])
def test_ranges_skip_row_groups(spark, tmp_path, hint):
    spark.range(40_000, numPartitions=4).write.option("parquet.block.size", 8192).parquet(
        str(tmp_path / "t")
    )
    table = spark.read.parquet(str(tmp_path / "t"))
    build = spark.range(3000, 5000).union(spark.range(31_000, 33_000)).hint(hint)
    (used,) = checked_query(spark, lambda: table.join(build, "id")).filters
    assert (used.ranges, used.kept, used.tested < 15_000) == (2, 4000, True)


@pytest.mark.parametrize(
    "file_format", [pytest.param("parquet", marks=pytest.mark.short), "csv", "json"]
)
def test_a_shuffled_join_skips_partitions_that_spark_would_read(spark, tmp_path, file_format):
    facts = spark.range(2000).selectExpr("id", "int(id % 10) AS day")
    facts.write.partitionBy("day").format(file_format).save(str(tmp_path / "t"))
    table = spark.read.format(file_format).load(str(tmp_path / "t"))
    days = saved(spark.range(10).selectExpr("int(id) day", "concat('d', id) name"), tmp_path / "d")
    (used,) = checked_query(
        spark, lambda: table.join(days.where(F.col("name") == "d3"), "day")
    ).filters
    assert used.tested == 200
