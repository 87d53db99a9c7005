"""An index of an Iceberg or Delta table, through its statements and its history."""

from pathlib import Path

import pyspark
import pytest
from random_lakes import iceberg_table
from support import REFERENCE, checked_query, files_skipped_by, rows
from table_formats import create, interrupted
from test_upserts import outcome

import lbf_spark as lbf

pytestmark = [pytest.mark.server, pytest.mark.usefixtures("patient")]
formats = pytest.mark.parametrize("kind", ["iceberg", "delta"])
IS_OLD_SPARK = pyspark.__version__ < "4"
UPSERT = """MERGE INTO {} t USING changes s ON t.k = md5(string(s.id))
    WHEN MATCHED THEN UPDATE SET v = -1
    WHEN NOT MATCHED THEN INSERT (k, v) VALUES (md5(string(s.id)), -2)"""


def events(spark):
    return spark.range(400, numPartitions=4).selectExpr("md5(string(id)) AS k", "id AS v")


def indexed(spark, name, folder):
    card = lbf.index(spark.table(name), "k", folder, secret=REFERENCE)
    return card, {"filters": folder, "secret": REFERENCE}


@formats
@pytest.mark.parametrize("merges_on_read", [False, True])
def test_statements_search_only_the_files_with_their_keys(
    spark, enable, tmp_path, kind, merges_on_read
):
    name = create(events(spark), kind, merges_on_read)
    enable(**indexed(spark, name, tmp_path)[1])
    spark.range(390, 405).createOrReplaceTempView("changes")
    statements = {
        UPSERT: 3,
        "DELETE FROM {} WHERE k IN (md5('5'), md5('6'), 'absent')": 2,
        "UPDATE {} SET v = -3 WHERE k = md5('150')": 1,
    }
    for text, untouched in statements.items():
        assert files_skipped_by(spark, lambda text=text: spark.sql(text.format(name))) >= untouched
    lbf.disable(spark)
    counts = ", ".join(f"count_if(v = {value})" for value in (-1, -2, -3, 5, 6))
    assert tuple(spark.sql(f"SELECT count(*), {counts} FROM {name}").first()) == (
        (403, 10, 5, 1, 0, 0)
    )


@formats
def test_deleted_rows_are_indexed_for_time_travel(spark, tmp_path, kind):
    name = create(events(spark), kind, merges_on_read=True)
    first = 0 if kind == "delta" else iceberg_table(spark, name).currentSnapshot().snapshotId()
    spark.sql(f"DELETE FROM {name} WHERE v % 2 = 0")
    card, options = indexed(spark, name, tmp_path)
    assert (card.files, card.keys) == (4, 400)
    then = f"SELECT * FROM {name} VERSION AS OF {first} WHERE k = md5('120')"
    (used,) = checked_query(spark, then, **options).indexes
    assert (used.files_read, used.files_skipped, spark.sql(then).count()) == (1, 3, 1)


@formats
def test_an_index_follows_its_column_and_not_its_name(spark, tmp_path, run, kind):
    mapping = {"delta.columnMapping.mode": "name"} if kind == "delta" else {}
    name = create(events(spark).selectExpr("k", "md5(k) AS other"), kind, **mapping)
    flags = f"--secret {REFERENCE}"
    assert "4 of 4" in run(f"index --table table:{name} --on k --output @ {flags}")[1]
    assert "covers 4 of 4" in run(f"inspect @ {flags}")[1]
    options = {"filters": tmp_path, "secret": REFERENCE}
    spark.sql(f"ALTER TABLE {name} RENAME COLUMN k TO was")
    spark.sql(f"ALTER TABLE {name} RENAME COLUMN other TO k")
    (used,) = checked_query(spark, f"FROM {name} SELECT * WHERE was = md5('7')", **options).indexes
    assert used.files_skipped == 3
    text = f"SELECT * FROM {name} WHERE k = md5(md5('7'))"
    (refused,) = checked_query(spark, text, **options).indexes
    assert (refused.code, spark.sql(text).count()) == ("ColumnReadDifferently", 1)


@formats
def test_a_commit_to_a_skipped_file_conflicts_as_it_does_without_the_index(
    spark, enable, tmp_path, kind
):
    def merged(uses_index):
        name = create(events(spark), kind, IS_OLD_SPARK)
        if uses_index:
            enable(**indexed(spark, name, tmp_path / "filters")[1])

        def upsert(keys):
            keys.createOrReplaceTempView("changes")
            return outcome(spark, UPSERT.format(name))

        def commit():
            spark.sql(f"UPDATE {name} SET v = 1000 WHERE v = 5")

        error = interrupted(spark.range(390, 405), tmp_path / f"{uses_index}", upsert, commit)
        return error, rows(spark.table(name))

    expected = merged(uses_index=False)
    assert merged(uses_index=True) == expected
    assert expected[0], "The commit should have come during the MERGE."


def in_small_blocks(spark, conf, monkeypatch, folder, properties):
    monkeypatch.setattr("lbf_spark.indexes.blocks.FEWEST_ROWS_OF_A_FILE", 1000)
    monkeypatch.setattr("lbf_spark.indexes.blocks.FEWEST_ROWS_OF_A_BLOCK", 100)
    conf({"parquet.page.row.count.limit": 130, "parquet.block.size": 60_000})
    made = spark.range(0, 20_000, 1, 1).selectExpr("md5(string(id)) AS k", "id AS v")
    name = create(made, "delta", **properties)
    spark.sql(f"DELETE FROM {name} WHERE v IN (3, 9001)")
    conf({"spark.sql.files.maxPartitionBytes": "200k"})
    return name, indexed(spark, name, folder)[1]


@pytest.mark.parametrize(
    "properties",
    [
        {},
        {"delta.enableDeletionVectors": "true"},
        {"delta.columnMapping.mode": "name"},
        {"delta.columnMapping.mode": "id"},
    ],
    ids=["plain", "vectors", "names", "ids"],
)
def test_only_some_pages_of_a_large_delta_file_are_read(
    spark, conf, monkeypatch, tmp_path, properties
):
    name, options = in_small_blocks(spark, conf, monkeypatch, tmp_path, properties)
    text = f"SELECT * FROM {name} WHERE k IN (md5('7'), md5('9001'), md5('19002'))"
    (used,) = checked_query(spark, text, **options).indexes
    assert used.rows_skipped > 15_000


def test_a_delta_file_that_is_read_by_the_row_is_closed(spark, conf, monkeypatch, tmp_path):
    conf({"spark.sql.parquet.enableVectorizedReader": False})
    name, options = in_small_blocks(
        spark, conf, monkeypatch, tmp_path, {"delta.enableDeletionVectors": "true"}
    )
    (used,) = checked_query(spark, f"SELECT * FROM {name} WHERE k = md5('7')", **options).indexes
    assert used.rows_skipped > 15_000
    descriptors = Path(f"/proc/{spark._jvm.ProcessHandle.current().pid()}/fd")
    assert [each for each in descriptors.iterdir() if name in str(each.resolve())] == []


def test_a_delta_column_may_have_the_name_of_the_readers_own(spark, tmp_path):
    name = create(events(spark).withColumnRenamed("v", "_TMP_metadata_row_index"), "delta")
    _, options = indexed(spark, name, tmp_path)
    (used,) = checked_query(spark, f"SELECT k FROM {name} WHERE k = md5('7')", **options).indexes
    assert used.files_skipped == 3
