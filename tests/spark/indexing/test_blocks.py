"""An index finds the part of a file that holds a key, and holds keys that are computed."""

from functools import partial

import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F
from support import REFERENCE, checked_query, saved

import lbf_spark as lbf

pytestmark = [pytest.mark.classic, pytest.mark.usefixtures("patient")]
ROWS = 20_000
WANTED = "k IN (md5('7'), md5('9001'))"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("lbf_spark.indexes.blocks.FEWEST_ROWS_OF_A_FILE", 1000)
    monkeypatch.setattr("lbf_spark.indexes.blocks.FEWEST_ROWS_OF_A_BLOCK", 100)


def rows(spark, first=0, count=ROWS):
    return spark.range(first, first + count, 1, 1).selectExpr(
        "md5(string(id)) k",
        "id",
        "if(id % 3 = 0, NULL, sequence(0, id % 4)) list",
        "named_struct('user', md5(string(-id)), 'tags', map('a', id)) payload",
        "'User' || id || '@Example.com' email",
    )


def used_index(spark, folder, make):
    options = {"filters": folder / "filters", "secret": REFERENCE, "force": False}
    (used,) = checked_query(spark, make, **options).indexes
    return used


def indexed(table, on, folder):
    return lbf.index(table, on, folder / "filters", secret=REFERENCE)


@pytest.mark.parametrize(
    ("layout", "most_read"),
    [("pages", 300), ("no offset index", 4000), ("by the row", 10_000), ("orc", 12_000)],
)
def test_only_the_part_of_a_file_that_holds_a_key_is_read(spark, conf, tmp_path, layout, most_read):
    path, kind = tmp_path / "t", "orc" if layout == "orc" else "parquet"
    small = {"parquet.page.row.count.limit": 130, "parquet.block.size": 60_000}
    small |= {"orc.stripe.row.count": 2000, "orc.rows.between.memory.checks": 1000}
    rows(spark).write.options(**small).save(str(path), kind)
    if layout == "no offset index":
        (file,) = path.glob("*.parquet")
        options = {"row_group_size": 2000, "use_dictionary": False}  # Or Spark would skip by it
        pq.write_table(pq.read_table(file), path / "other.parquet", **options)
        file.unlink()
    conf({"spark.sql.parquet.enableVectorizedReader": layout != "by the row"})
    table = spark.read.load(str(path), kind)
    indexed(table, "k", tmp_path)
    columns = ["*", *["_metadata.row_index"] * (kind == "parquet")]
    used = used_index(spark, tmp_path, lambda: table.select(columns).where(f"{WANTED} AND id >= 0"))
    assert ROWS - used.rows_skipped <= most_read, used


def test_a_repeated_key_a_null_and_a_later_run_lose_nothing(spark, tmp_path):
    made = "CASE WHEN id % 500 = 1 THEN 'often' WHEN id % 9000 = 2 THEN 'thrice' "
    made += "WHEN id = 3 THEN NULL ELSE k END"
    for first, count in [(0, ROWS), (ROWS, 50), (2 * ROWS, ROWS)]:
        rows(spark, first, count).withColumn("k", F.expr(made)).write.parquet(
            str(tmp_path / "t"), mode="append"
        )
        table = spark.read.parquet(str(tmp_path / "t"))
        indexed(table, "k", tmp_path)
    assert (
        used_index(spark, tmp_path, lambda: table.where("k = 'often'")).code == "KeysAreEverywhere"
    )
    assert used_index(spark, tmp_path, lambda: table.where("k = 'thrice'")).rows_skipped > ROWS
    keys = spark.sql("SELECT explode(array(md5('40007'), NULL)) wanted").hint("merge")
    null_safe = lambda: table.join(keys, table.k.eqNullSafe(keys.wanted), "right")  # noqa: E731
    assert 0 < used_index(spark, tmp_path, null_safe).rows_skipped < ROWS


def test_keys_that_touch_nearly_every_block_end_the_look_up(spark, tmp_path):
    table = saved(rows(spark), tmp_path / "t")
    indexed(table, "k", tmp_path)
    keys = saved(rows(spark).where("id % 50 = 0").select("k"), tmp_path / "keys")
    assert used_index(spark, tmp_path, lambda: table.join(keys, "k")).code == "KeysAreEverywhere"


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("payload.user", "md5('-7')"),
        ("lower(email)", "'user7@example.com'"),
        ("md5(upper(trim(payload.user)))", "md5(upper(md5('-7')))"),
    ],
)
def test_a_field_or_a_function_is_indexed(spark, run, tmp_path, key, value):
    for first in (0, 100, 200):
        rows(spark, first, 100).write.parquet(str(tmp_path / "t"), mode="append")
    table = spark.read.parquet(str(tmp_path / "t"))
    flags = f"--output @filters --secret {REFERENCE}"
    assert run(f"index --table @t --on {key} {flags}")[0] == 0
    card = indexed(table, F.expr(key), tmp_path)
    assert (card.columns, card.files_read) == ((key,), 0)
    assert lbf.inspect(tmp_path / "filters", secret=REFERENCE)[0]["state"] == "covers 3 of 3 files"
    keys = spark.sql(f"SELECT explode(array({value})) wanted")
    for make in (
        lambda: table.where(f"{key} = {value}").select("id"),
        lambda: table.join(keys, F.expr(f"{key} = wanted")),
    ):
        assert make().count() == 1
        assert used_index(spark, tmp_path, make).files_skipped == 2


def test_an_index_serves_only_its_own_function(spark, tmp_path):
    table = saved(rows(spark, 0, 100), tmp_path / "t")
    indexed(table, F.lower("email"), tmp_path)
    for condition in ("email = 'User7@Example.com'", "upper(email) = 'USER7@EXAMPLE.COM'"):
        used = used_index(spark, tmp_path, lambda condition=condition: table.where(condition))
        assert used.code == "NoKeysToLookUp"
    with pytest.raises(lbf.LbfError, match="lower, upper, trim, md5 or sha1"):
        indexed(table, F.reverse("email"), tmp_path)


def test_two_partitions_that_share_a_file_each_get_their_rows(spark, tmp_path):
    rows(spark).selectExpr("id", "5 p").write.partitionBy("p").saveAsTable(
        "shared", path=str(tmp_path / "t")
    )
    try:
        indexed(spark.table("shared"), ["id", "p"], tmp_path)
        spark.sql(f"ALTER TABLE shared ADD PARTITION (p = 1) LOCATION '{tmp_path}/t/p=5'")
        keys = spark.sql("SELECT inline(array((10L, 5), (19000L, 1))) AS (id, p)")
        used = used_index(spark, tmp_path, lambda: spark.table("shared").join(keys, ["id", "p"]))
        assert used.rows_skipped == 0
    finally:
        spark.sql("DROP TABLE shared")


def test_explain_tells_apart_the_files_that_spark_skips_by_itself(spark, tmp_path):
    columns = "id AS ordered", "md5(string(id)) AS scattered", "md5(string(id div 50)) AS repeated"
    table = saved(spark.range(0, 8000, 1, 8).selectExpr(*columns), tmp_path / "t")
    for key, value, by_spark in [
        ("ordered", "7", 7),  # By its statistics
        ("repeated", "md5('7')", 7),  # By its dictionaries
        ("scattered", "md5('7')", 0),
    ]:
        indexed(table, key, tmp_path)
        used = used_index(spark, tmp_path, partial(table.where, f"{key.upper()} = {value}"))
        assert (used.files_skipped, used.files_spark_skips) == (7, by_spark)
        assert f"1 file(s) read, {7 - by_spark} skipped" in used.description


def test_a_table_may_also_select_its_files_metadata(spark, tmp_path):
    rows(spark).write.parquet(str(tmp_path / "t"))
    table = spark.read.parquet(str(tmp_path / "t"))
    indexed(table.select("k", "_metadata.file_name"), "k", tmp_path)
    assert used_index(spark, tmp_path, lambda: table.where(WANTED)).rows_skipped
    with pytest.raises(lbf.LbfError, match="covers whole files"):
        indexed(table.where("_metadata.file_size > 0"), "k", tmp_path)
    with pytest.raises(lbf.LbfError, match="can't be indexed"):
        indexed(table.select("_metadata.file_name"), "file_name", tmp_path)
