"""An index finds a key's row groups or stripes in an Iceberg file."""

import pytest
from random_lakes import iceberg_table, small_splits
from support import checked_query, executions, shown_metrics
from table_formats import create
from test_lake_indexes import UPSERT, indexed

import lbf_spark as lbf

pytestmark = [pytest.mark.server, pytest.mark.usefixtures("patient")]


def events(spark, first=0):
    return spark.range(first, first + 3000, 1, 1).selectExpr("md5(string(id)) AS k", "id AS v")


def in_one_file(spark, rows_each=100, merges_on_read=False, properties=None):
    chosen = small_splits(rows_each) | (properties or {})
    return create(
        events(spark), "iceberg", merges_on_read, **{k: str(v) for k, v in chosen.items()}
    )


def looking_up(name, *ids):
    return f"SELECT v FROM {name} WHERE k IN ({', '.join(f'md5(string({n}))' for n in ids)})"


def most_rows_of_a_step(spark):
    shown = shown_metrics(spark, executions(spark).executionsList().last())
    return max(int(n.replace(",", "")) for title, n in shown if title == "number of output rows")


@pytest.mark.parametrize(
    ("stored_as", "rows_each"), [("parquet", 100), ("orc", 100), ("parquet", 20)]
)
def test_only_some_splits_are_read(spark, enable, tmp_path, stored_as, rows_each):
    """With 20 rows to a split, a block has five."""
    properties = {"write.format.default": stored_as, "read.split.target-size": 15_000}
    name = in_one_file(spark, rows_each, True, properties)
    spark.sql(f"DELETE FROM {name} WHERE v IN (3, 1501)")
    enable(**indexed(spark, name, tmp_path)[1])
    keys = "SELECT md5(string(id)) AS k FROM VALUES (3), (4), (1500), (1501), (2999) AS ids(id)"
    found = spark.sql(f"SELECT v, t._pos FROM {name} t JOIN ({keys}) s ON t.k = s.k")
    for _ in range(2):
        assert sorted(found.collect()) == [(4, 4), (1500, 1500), (2999, 2999)]
        assert most_rows_of_a_step(spark) <= 300
        assert lbf.explain(found).indexes[0].rows_skipped


def test_no_footer_is_read_more_often(spark, enable, tmp_path):
    name = in_one_file(spark)
    card, options = indexed(spark, name, tmp_path)
    events(spark, 3000).writeTo(name).append()

    statistics = spark._jvm.org.apache.hadoop.fs.FileSystem.getGlobalStorageStatistics().get("file")

    def read():
        before = statistics.getLong("bytesRead")
        assert len(spark.sql(looking_up(name, 450, 1500, 2500, 4000)).collect()) == 4
        return statistics.getLong("bytesRead") - before, most_rows_of_a_step(spark)

    plain_bytes, plain_rows = read()
    enable(**options)
    our_bytes, our_rows = read()
    assert our_bytes - card.nbytes <= plain_bytes
    assert our_rows < plain_rows


def test_a_file_that_is_registered_with_other_offsets_is_read(spark, tmp_path):
    """In a table of version 1, it keeps its sequence number."""
    name = in_one_file(spark, properties={"format-version": 1})
    options = indexed(spark, name, tmp_path)[1]
    table, iceberg = iceberg_table(spark, name), spark._jvm.org.apache.iceberg
    file = table.currentSnapshot().addedDataFiles(table.io()).iterator().next()
    kept = list(file.splitOffsets())[::2]
    longs = spark.sparkContext._gateway.new_array(spark._jvm.long, len(kept))
    longs[:] = kept
    again = iceberg.DataFiles.builder(table.spec()).copy(file)
    table.newDelete().deleteFile(file).commit()
    offsets = iceberg.util.ArrayUtil.toLongList(longs)
    table.newAppend().appendFile(again.withSplitOffsets(offsets).build()).commit()
    spark.catalog.refreshTable(name)
    (used,) = checked_query(spark, looking_up(name, 450), **options).indexes
    assert used.files_unindexed == 1


@pytest.mark.parametrize("merges_on_read", [False, True])
def test_an_upsert_keeps_the_splits_that_it_did_not_search(spark, enable, tmp_path, merges_on_read):
    name = in_one_file(spark, merges_on_read=merges_on_read)
    enable(**indexed(spark, name, tmp_path)[1])
    spark.range(2990, 3005).createOrReplaceTempView("changes")
    spark.sql(UPSERT.format(name))
    spark.sql(f"DELETE FROM {name} WHERE k = md5('1234')")
    lbf.disable(spark)
    expected = [-2] * 5 + [-1] * 10 + [v for v in range(2990) if v != 1234]
    assert sorted(row.v for row in spark.table(name).collect()) == expected
