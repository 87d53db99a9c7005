"""Tables and queries as teams have them, with nothing forced. LBF_TEST_CATALOG=hive adds Hive's."""

import os

import pytest
from support import REFERENCE, checked_query, saved

import lbf_spark as lbf

pytestmark = [pytest.mark.classic, pytest.mark.usefixtures("patient", "scaled_down")]
HAS_HIVE = os.environ.get("LBF_TEST_CATALOG") == "hive"
ROWS = """SELECT id k, md5(string(id)) uuid, id % 5000 user, int(id div 5000) day
    FROM range(0, 20000, 1, 4)"""
STORAGES = ["USING parquet", "USING orc OPTIONS ('orc.compress' = 'ZLIB', 'note' = 'ours')"]
STORAGES += [
    "STORED AS PARQUET",
    "STORED AS ORC TBLPROPERTIES ('orc.compress' = 'ZLIB')",
] * HAS_HIVE


@pytest.fixture
def scaled_down(spark, conf):
    conf(
        {"spark.lbf.threshold.large_probe_rows": 5000, "spark.lbf.threshold.small_build_rows": 500}
    )
    conf({"spark.sql.autoBroadcastJoinThreshold": "5k"})


@pytest.fixture
def table(spark):
    def create(storage, layout="PARTITIONED BY (day)"):
        spark.sql(f"CREATE TABLE everyday {storage} {layout} AS {ROWS}")
        return spark.table("everyday")

    yield create
    spark.sql("DROP TABLE IF EXISTS everyday")


def unforced(spark, text, **options):
    return checked_query(spark, text, force=False, **options)


@pytest.fixture
def few(spark, tmp_path):
    saved(spark.sql(f"{ROWS} WHERE id < 9").coalesce(1), tmp_path / "few").createOrReplaceTempView(
        "few"
    )


@pytest.mark.usefixtures("few")
@pytest.mark.parametrize("layout", ["", "PARTITIONED BY (day)"])
@pytest.mark.parametrize("storage", STORAGES)
def test_a_catalog_s_table_skips_and_is_indexed(spark, conf, table, tmp_path, storage, layout):
    conf({"spark.sql.parquet.fs.optimized.committer.optimization-enabled": "true"})
    assert lbf.index(table(storage, layout), "uuid", tmp_path / "f", secret=REFERENCE).files == 4
    (by_key,) = unforced(spark, "SELECT e.* FROM everyday e JOIN few USING (k)").filters
    assert (by_key.probe, by_key.files_skipped) == ("everyday", 3)
    text = "SELECT e.* FROM everyday e JOIN few USING (uuid)"
    (used,) = unforced(spark, text, filters=tmp_path / "f", secret=REFERENCE).indexes
    assert used.files_skipped == 3


@pytest.mark.usefixtures("few")
@pytest.mark.parametrize("storage", ["USING parquet", *["STORED AS TEXTFILE"] * HAS_HIVE])
def test_a_partitioned_table_s_size_comes_from_its_files(spark, conf, table, storage):
    """With no size, it would count as 100,000 rows."""
    conf({"spark.sql.autoBroadcastJoinThreshold": -1})
    table(storage)
    (other,) = unforced(spark, "SELECT * FROM range(3) r LEFT JOIN everyday ON id = k").filters
    assert other.probe == "everyday"
    conf(
        {
            "spark.lbf.threshold.large_probe_rows": 99_000,
            "spark.lbf.threshold.stage_gap_nanos": 10**9,
        }
    )
    (join,) = unforced(spark, "SELECT * FROM range(3) r LEFT JOIN everyday ON id = k").joins
    assert (join.code, "100,000" in join.reason) == ("TooFewRows", False)


def test_files_from_a_database_or_a_stream_are_indexed(spark, tmp_path):
    spark._jvm.System.setProperty("derby.stream.error.file", str(tmp_path / "derby.log"))
    url = "jdbc:derby:memory:everyday;create=true"
    spark.range(0, 9, 1, 1).toDF("k").write.jdbc(url, "t", "overwrite")
    dumped = saved(spark.read.jdbc(url, "t"), tmp_path / "dump")
    writer = spark.readStream.schema("k long").parquet(str(tmp_path / "dump")).writeStream
    writer = writer.option("checkpointLocation", str(tmp_path / "state"))
    writer.trigger(availableNow=True).start(str(tmp_path / "sink")).awaitTermination()
    for frame in (dumped, spark.read.parquet(str(tmp_path / "sink"))):
        assert lbf.index(frame, "k", tmp_path / "f", secret=REFERENCE).files == 1


@pytest.mark.usefixtures("few")
@pytest.mark.parametrize(
    "text",
    [
        "SELECT * FROM few LEFT JOIN (SELECT user, count(*) FROM everyday GROUP BY 1) USING (user)",
        "SELECT * FROM few LEFT JOIN (SELECT uuid, count(*) FROM everyday GROUP BY 1) USING (uuid)",
        "SELECT k, (SELECT max(day) FROM everyday e WHERE e.user = few.user) FROM few",
        "SELECT e.k FROM (SELECT *, row_number() OVER (PARTITION BY uuid ORDER BY k) n "
        "FROM everyday) e JOIN few USING (uuid) WHERE n = 1",
    ],
)
def test_a_far_smaller_side_always_filters_below_a_shuffle(spark, table, text):
    table("USING parquet")
    (used,) = unforced(spark, text).filters
    assert (used.probe, used.kept < 400, used.tested >= 5000) == ("everyday", True, True)


@pytest.mark.usefixtures("few")
def test_the_reason_is_that_of_the_larger_side(spark, table, tmp_path):
    lbf.index(table("USING parquet"), "uuid", tmp_path / "f", secret=REFERENCE)
    for on, code in [
        ("lower(e.uuid) = few.uuid", "BroadcastCannotSkip"),
        ("e.k * 2 = few.k", "KeyMayFail"),
    ]:
        (join,) = unforced(spark, f"SELECT e.k FROM everyday e JOIN few ON {on}").joins
        assert join.code == code
    text = "SELECT k FROM everyday WHERE uuid LIKE 'abc%'"
    (index,) = unforced(spark, text, filters=tmp_path / "f", secret=REFERENCE).indexes
    assert index.code == "NoKeysToLookUp"


def test_explain_takes_a_pandas_on_spark_frame(spark, enable):
    enable(force=True)
    joined = spark.range(99).join(spark.range(9), "id").pandas_api(index_col="id")
    assert len(lbf.explain(joined).filters) == 1
