"""Iceberg and Delta tables skip files by their own statistics, and give the plain join's rows."""

import pytest
from event_logs import logged, report_of
from pyspark.sql import functions as F
from support import checked_query, executions, rows
from table_formats import create, interrupted

from lbf_spark.spark.runtimes.classic import each

pytestmark = pytest.mark.server
formats = pytest.mark.parametrize("kind", ["iceberg", "delta"])
FILES = 40  # Enough that Delta's log is asked


def numbers(spark, files=8):
    return spark.range(100 * files, numPartitions=files).selectExpr("int(id) id", "id * 2 AS v")


def skipped(spark, table, keys, on="id"):
    (used,) = checked_query(spark, lambda: table.join(keys, on, "right")).filters
    return used.files_skipped


@formats
def test_no_plan_shows_a_key_that_files_are_skipped_by(spark, kind):
    ids = numbers(spark, FILES).selectExpr("id + 987654000L AS id")
    table = spark.table(create(ids, kind))
    keys = spark.range(1).selectExpr("id + 987654000 + 321 AS id").localCheckpoint()
    last = executions(spark).executionsList().last().executionId()
    assert skipped(spark, table, keys) == FILES - 1
    runs = each(executions(spark).executionsList().takeRight(20))
    plans = "".join(run.physicalPlanDescription() for run in runs if run.executionId() > last)
    assert ("LbfSkip" in plans, "987654321" in plans) == (True, False)
    assert ("<key>" in plans) == (kind == "delta")


@formats
def test_the_report_advises_an_index_by_the_table_s_name(spark, enable, tmp_path, kind):
    scattered = spark.range(1_000_000, numPartitions=4).selectExpr("id * 7919 % 1000000 AS id")
    name = create(scattered, kind)
    enable(force=True, skip=False)
    with logged(spark, tmp_path):
        spark.table(name).join(spark.range(5000, 5001).hint("broadcast"), "id").collect()
    (advice,) = report_of(tmp_path).advice
    assert (advice.files_read, advice.rows_kept) == (4, 1)
    assert advice.index_command.endswith(f"{name} --on id --output filters/")


@formats
def test_every_type_skips_files_at_its_edges(spark, conf, kind):
    conf({"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS"})  # INT96 has no statistics.
    columns = {
        "whole": "if(id = 0, -9223372036854775808, if(id = 39, 9223372036854775807, id))",
        "day": "date_add(DATE'1900-01-01', int(id) * 70000)",
        "time": "timestamp_micros(1700000000000999 + id * 1000000)",
        "text": "concat(char(48 + id), repeat('x', 31), '\U0001f600')",  # Statistics cut it short.
        "money": "CAST(id * 1000000000.01 - 5 AS decimal(30, 2))",
    }
    made = spark.range(FILES, numPartitions=FILES).selectExpr(
        *(f"if(id = 7, NULL, {value}) AS {name}" for name, value in columns.items()), "id"
    )
    table = spark.table(create(made, kind))
    for name in columns:
        assert skipped(spark, table, made.where("id IN (0, 39)").select(name), name) >= 37, name
    keys = made.where("id IN (7, 8)").selectExpr("text AS wanted")
    assert skipped(spark, table, keys, F.expr("text <=> wanted")) == FILES - 2
    both = ["text", "day"]
    assert skipped(spark, table, made.where("id = 3").select(both), both) >= FILES - 2


@formats
def test_deletes_and_time_travel(spark, kind):
    name = create(numbers(spark), kind, merges_on_read=True)
    first = (
        spark.sql(f"SELECT snapshot_id FROM {name}.snapshots").first()[0] if "ice" in kind else 0
    )
    spark.sql(f"DELETE FROM {name} WHERE id % 10 = 3")
    keys = spark.range(250, 260)
    assert skipped(spark, spark.table(name), keys) == 7
    assert skipped(spark, spark.sql(f"SELECT * FROM {name} VERSION AS OF {first}"), keys) == 7
    as_source = spark.table(name).where("v < 40")
    (used,) = checked_query(spark, lambda: spark.range(900).join(as_source, "id", "right")).filters
    assert used.kept == 18


@pytest.mark.parametrize(("kind", "mapping"), [("iceberg", ""), ("delta", "name"), ("delta", "id")])
def test_a_name_that_passes_to_another_column(spark, kind, mapping):
    properties = {"delta.columnMapping.mode": mapping} if mapping else {}
    name = create(numbers(spark, FILES if mapping == "id" else 8), kind, **properties)
    for old, new in (("id", "was"), ("v", "id")):
        spark.sql(f"ALTER TABLE {name} RENAME COLUMN {old} TO {new}")
    spark.sql(f"ALTER TABLE {name} ADD COLUMN v long")
    spark.sql(f"INSERT INTO {name} VALUES (1, 505, 505)")
    assert skipped(spark, spark.table(name), spark.range(500, 510)) >= 7
    skipped(spark, spark.table(name), spark.range(500, 510).toDF("v"), "v")


def test_iceberg_widens_a_column_and_changes_its_partitions(spark):
    name = create(numbers(spark), "iceberg")
    spark.sql(f"ALTER TABLE {name} ALTER COLUMN id TYPE long")
    table = spark._jvm.org.apache.iceberg.spark.Spark3Util.loadIcebergTable(
        spark._jsparkSession, name
    )
    table.updateSpec().addField("v").commit()
    spark.sql(f"INSERT INTO {name} VALUES (255, -1), (9000000000, -2)")
    assert skipped(spark, spark.table(name), spark.range(250, 260)) == 8
    assert skipped(spark, spark.table(name), spark.range(-1, 1).toDF("v"), "v") == 8


@formats
def test_a_commit_that_lands_while_the_query_runs_is_not_seen(spark, enable, tmp_path, kind):
    name, keys = create(numbers(spark, FILES), kind), spark.range(250, 260)
    expected = rows(spark.table(name).join(keys, "id", "right"))
    enable(force=True)

    def query(held):
        return rows(spark.table(name).join(held, "id", "right"))

    def overwrite():
        spark.sql(f"INSERT OVERWRITE {name} VALUES (255, -1)")

    assert interrupted(keys, tmp_path / "run", query, overwrite) == expected
