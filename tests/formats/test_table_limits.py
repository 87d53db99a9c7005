"""Iceberg and Delta tables whose statistics don't describe the values that are read."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
import pytest
from jvm_log import skipping_warnings
from pyspark.sql import functions as F
from random_lakes import iceberg_table, import_into_iceberg
from support import checked_query, rows
from table_formats import create

pytestmark = pytest.mark.server
FILES = 34  # Enough that Delta's log is asked
version_3 = pytest.mark.skipif(pyspark.__version__ < "4", reason="It is tested on Spark 4.")


def joined(spark, name, on, key):
    """The one filter of a join that gave the plain join's rows. Spark can't push this key down."""
    keys = spark.sql(f"SELECT explode(array({key})) AS w").hint("broadcast")
    query = lambda: spark.table(name).join(keys, F.expr(f"{on} = w")).select("w")  # noqa: E731
    (used,) = checked_query(spark, query).filters
    return used


def pairs(spark, first, second, files):
    """Two values of `k` in each file."""
    return spark.range(2 * files, numPartitions=files).selectExpr(
        f"if(id % 2 = 0, {first}, {second}) k"
    )


@pytest.mark.parametrize(("kind", "files"), [("iceberg", 1), ("delta", FILES)])
def test_text_beside_bytes_that_are_not_utf8(spark, kind, files):
    name = create(pairs(spark, "CAST(X'61A0' AS string)", "'aé'", files), kind)
    assert joined(spark, name, "k", "'aé'").kept == files


def test_delta_logs_a_year_without_its_sign(spark, conf):
    conf({"spark.sql.legacy.timeParserPolicy": "LEGACY"})
    conf({"spark.sql.parquet.datetimeRebaseModeInWrite": "CORRECTED"})
    name = create(pairs(spark, "make_date(-2500, 1, 1)", "DATE'2020-01-01'", FILES), "delta")
    assert joined(spark, name, "k", "DATE'2020-01-01'").kept == FILES


def test_delta_s_switches_turn_skipping_off(spark, conf):
    name = create(spark.range(4, numPartitions=4), "delta")
    assert joined(spark, name, "id", "1L").files_skipped == 3
    for switch in ("spark.databricks.delta.stats.skipping", "spark.sql.parquet.filterPushdown"):
        conf({switch: False})
        used = joined(spark, name, "id", "1L")
        assert (used.tested, used.files_skipped) == (4, 0)
        conf({switch: True})


def test_delta_s_generated_and_default_columns(spark, tmp_path):
    jvm, name = spark._jvm, f"generated_{tmp_path.name[-8:]}"
    tables = jvm.io.delta.tables.DeltaTable
    builder = tables.create(spark._jsparkSession).tableName(name).addColumn("id", "long")
    for column, formula in (("part", "id div 10"), ("twice", "id * 2")):
        made = tables.columnBuilder(spark._jsparkSession, column).dataType("long")
        builder = builder.addColumn(made.generatedAlwaysAs(formula).build())
    builder = builder.addColumn("k", "long").property(
        "delta.feature.allowColumnDefaults", "enabled"
    )
    builder.partitionedBy(jvm.PythonUtils.toSeq(["part"])).execute()
    spark.sql(f"ALTER TABLE {name} ALTER COLUMN k SET DEFAULT 7")
    spark.sql(f"INSERT INTO {name} (id) SELECT id FROM range(0, 40, 1, 1)")
    for column, key in (("id", "15L"), ("part", "1L"), ("twice", "30L")):
        assert joined(spark, name, column, key).files_skipped == 3
    assert joined(spark, name, "k", "7L").kept == 40


def test_an_iceberg_import_with_a_row_group_that_has_no_bounds(spark, tmp_path):
    (tmp_path / "t").mkdir()
    texts = pa.table({"k": ["a", "b", "y", "z" * 5000]})
    pq.write_table(texts, tmp_path / "t/f.parquet", row_group_size=2)
    name = create(spark.sql("SELECT 'c' k"), "iceberg")
    import_into_iceberg(spark, name, tmp_path / "t", tmp_path / "staging")
    used = joined(spark, name, "k", "'y'")
    assert (used.kept, used.files_skipped) == (1, 1)


def test_an_iceberg_import_that_stores_another_value_than_its_folder(spark, tmp_path):
    (tmp_path / "t/p=2").mkdir(parents=True)
    pq.write_table(pa.table({"v": [5], "p": [1]}), tmp_path / "t/p=2/f.parquet")
    spark.sql("CREATE TABLE ice.folders (v long, p long) USING iceberg PARTITIONED BY (p)")
    import_into_iceberg(spark, "ice.folders", tmp_path / "t", tmp_path / "staging")
    keys = spark.range(2, 3).selectExpr("nullif(id, 0) w").hint("broadcast")
    query = lambda: spark.table("ice.folders").join(keys, F.expr("p <=> w"))  # noqa: E731
    assert checked_query(spark, query).filters[0].kept == 1


@version_3
@pytest.mark.parametrize(("column", "key"), [("_last_updated_sequence_number", 2), ("_row_id", 3)])
def test_iceberg_rows_inherit_their_lineage(spark, column, key):
    name = create(spark.range(10, numPartitions=1), "iceberg", **{"format-version": "3"})
    spark.sql(f"UPDATE {name} SET id = -1 WHERE id = 3")
    used = joined(spark, name, column, f"{key}L")
    assert (used.kept, "may hold other values" in used.note) == (1, True)


@version_3
def test_an_iceberg_column_s_default_is_in_no_old_file(spark):
    name = create(spark.range(4, numPartitions=2), "iceberg", **{"format-version": "3"})
    iceberg = spark._jvm.org.apache.iceberg
    kind = getattr(iceberg.types, "Types$IntegerType").get()
    change = iceberg_table(spark, name).updateSchema()
    change.addColumn("k", kind, iceberg.expressions.Expressions.lit(7)).commit()
    spark.catalog.refreshTable(name)
    spark.sql(f"INSERT INTO {name} VALUES (9, 100)")
    used = joined(spark, name, "k", "7")
    assert (used.kept, used.files_skipped) == (4, 1)


def test_iceberg_s_equality_deletes(spark, tmp_path):
    name = create(spark.range(40, numPartitions=4).selectExpr("id", "id % 2 AS odd"), "iceberg")
    file, table = tmp_path / "deletes.parquet", iceberg_table(spark, name)
    odd = pa.field("odd", pa.int64(), metadata={"PARQUET:field_id": "2"})
    pq.write_table(pa.table([[1]], pa.schema([odd])), file)
    ids = spark.sparkContext._gateway.new_array(spark._jvm.int, 1)
    ids[0] = 2
    deletes = spark._jvm.org.apache.iceberg.FileMetadata.deleteFileBuilder(table.spec())
    deletes = deletes.ofEqualityDeletes(ids).withPath(str(file)).withRecordCount(1)
    table.newRowDelta().addDeletes(
        deletes.withFileSizeInBytes(file.stat().st_size).build()
    ).commit()
    spark.sql(f"INSERT INTO {name} VALUES (13, 1)")
    used = [joined(spark, name, "id", f"{key}L") for key in (11, 12, 13)]
    assert [(each.kept, each.files_skipped) for each in used] == [(0, 4), (1, 4), (1, 3)]


def test_a_new_iceberg_table_has_nothing_to_skip(spark):
    spark.sql("CREATE TABLE ice.new (id long) USING iceberg")
    with skipping_warnings(spark) as warnings:
        explained = checked_query(
            spark, lambda: spark.range(3).join(spark.table("ice.new"), "id", "left")
        )
    assert (len(explained.filters), warnings) == (1, [])


def test_iceberg_manifests_that_expire_after_planning(spark, enable):
    name = create(spark.range(1, 2), "iceberg")
    spark.sql(f"INSERT INTO {name} VALUES (2), (50)")
    enable(force=True)
    frame = spark.table(name).join(spark.range(3).hint("broadcast"), "id")
    frame._jdf.queryExecution().executedPlan()
    folder = Path(iceberg_table(spark, name).location().removeprefix("file:"))
    for manifest in folder.glob("metadata/*.avro"):
        manifest.unlink()  # As expiring the snapshot does, once its manifests were rewritten
    with skipping_warnings(spark) as warnings:
        assert sorted(rows(frame)) == ["Row(id=1)", "Row(id=2)"]
    assert len(warnings) == 1


def test_iceberg_files_of_two_formats_of_which_one_is_skipped(spark):
    name = create(spark.range(1).toDF("k"), "iceberg", **{"write.format.default": "orc"})
    spark.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ('write.format.default' = 'parquet')")
    spark.sql(f"INSERT INTO {name} VALUES (100)")
    for key in (0, 100):
        assert joined(spark, name, "k", key).kept == 1


def test_iceberg_skips_again_once_its_partitions_are_not_kept_for_a_join(spark, conf):
    name, setting = "ice.grouped", "spark.sql.iceberg.planning.preserve-data-grouping"
    rows = spark.range(4, numPartitions=4).selectExpr("id", "id part")
    rows.writeTo(name).using("iceberg").partitionedBy("part").createOrReplace()
    conf({"spark.sql.sources.v2.bucketing.enabled": True, setting: True})
    assert setting in joined(spark, name, "part", "1L").note
    conf({setting: False})
    assert joined(spark, name, "part", "1L").files_skipped == 3
