"""`explain` of statements and streams, and the reasons that name a cure or an engine."""

import pytest
from support import MODE, checked_query, job_count, rows

import lbf_spark as lbf

JOIN = "SELECT a.id FROM range(900) a JOIN range(0, 900, 9) b ON a.id = b.id"
PHOTON = "spark.databricks.clusterUsageTags.runtimeEngine"


@pytest.fixture
def table(spark):
    spark.sql("CREATE TABLE written (id long) USING parquet")
    yield "written"
    spark.sql("DROP TABLE written")


def test_a_write_is_explained_and_not_run(spark, enable, table):
    enable(force=True)
    writes = [
        f"INSERT INTO {table} {JOIN}",
        f"WITH found AS ({JOIN}) INSERT OVERWRITE {table} SELECT * FROM found",
        f"CREATE TABLE never USING parquet AS {JOIN}",
    ]
    assert "filter  Range (id)" in spark.sql("SELECT lbf_explain(?)", args=writes[:1]).first()[0]
    others = [f"MERGE INTO {table} USING {table} s ON true WHEN MATCHED THEN DELETE", "SELEC 1"]
    *planned, merge, typo = lbf.compare(";".join(writes + others), plan_only=True).queries
    assert [(each.result, each.filters) for each in planned] == [("planned", 1)] * 3
    assert (merge.result, typo.result) == ("refused", "refused")
    assert ("SYNTAX" in merge.error, "SYNTAX" in typo.error) == (False, True)
    assert (spark.table(table).count(), spark.catalog.tableExists("never")) == (0, False)


def test_a_statement_that_has_run_is_explained_as_it_ran(spark, enable, table):
    enable(force=True)
    inserted = spark.sql(f"INSERT INTO {table} {JOIN}")
    created = spark.sql(f"CREATE TABLE {table}_too USING parquet AS {JOIN} AND b.id < 90")
    dropped = spark.sql(f"DROP TABLE {table}_too")
    lbf.disable(spark)
    if MODE == "connect":
        assert "leaves only its result" in lbf.explain(inserted).remark
        return
    jobs = job_count(spark)
    assert [each.kept for each in lbf.explain(inserted).filters] == [100]
    assert [each.kept for each in lbf.explain(created).filters] == [10]
    assert "It ran no join" in lbf.explain(dropped).remark
    assert job_count(spark) == jobs


@pytest.mark.parametrize("joins_in_a_function", [False, True])
def test_a_stream_is_explained_by_its_last_micro_batch(
    spark, enable, tmp_path, joins_in_a_function
):
    if joins_in_a_function and MODE == "connect":
        pytest.skip("There the function's queries are another session's.")
    for keys in (spark.range(3), spark.range(5)):
        keys.coalesce(1).write.parquet(str(tmp_path / "in"), mode="append")
    enable(force=True)
    stream = spark.readStream.schema("id long").option("maxFilesPerTrigger", 1)
    arriving = stream.parquet(str(tmp_path / "in"))

    def joined(frame):
        return frame.hint("LBF").join(frame.sparkSession.range(900), "id")

    if joins_in_a_function:
        writer = arriving.writeStream.foreachBatch(lambda batch, _: joined(batch).count())
    else:
        writer = joined(arriving).writeStream.format("noop")
    writer = writer.option("checkpointLocation", str(tmp_path / "checkpoint"))
    query = writer.trigger(availableNow=True).start()
    query.awaitTermination()
    assert [(each.tested, each.kept) for each in lbf.explain(query).filters] == [(900, 5)]


def test_the_cure_for_not_in_gets_a_filter(spark):
    spark.range(900).selectExpr("nullif(id, -1) id").createOrReplaceTempView("maybe_null")
    start = "SELECT * FROM range(890, 910) a WHERE"
    not_in = f"{start} id NOT IN (SELECT id FROM maybe_null)"
    not_exists = f"{start} NOT EXISTS (SELECT 1 FROM maybe_null b WHERE a.id = b.id)"
    (join,) = checked_query(spark, not_in).joins
    assert (join.code, "NOT EXISTS" in join.cure) == ("NotIn", True)
    assert checked_query(spark, not_exists).filters
    assert rows(spark.sql(not_exists)) == rows(spark.sql(not_in))


@pytest.mark.classic
@pytest.mark.parametrize(
    ("engine", "loaded", "off"),
    [
        ("Comet", "spark.plugins=org.apache.spark.CometPlugin", "spark.comet.exec.enabled=false"),
        ("Gluten", "spark.plugins=org.apache.gluten.GlutenPlugin", "spark.gluten.enabled=false"),
        (
            "RAPIDS",
            "spark.plugins=a.B,com.nvidia.spark.SQLPlugin",
            "spark.rapids.sql.enabled=false",
        ),
        ("RAPIDS", "spark.plugins=com.nvidia.spark.SQLPlugin", "spark.rapids.sql.mode=explainOnly"),
        ("Photon", f"{PHOTON}=PHOTON", "spark.databricks.photon.enabled=FALSE"),
    ],
)
def test_it_steps_aside_by_a_native_engine_s_settings(spark, engine, loaded, off):
    """No engine is loaded here. tests/accelerators runs a real one."""
    own = spark.newSession()
    settings = own._jsparkSession.sessionState().conf()
    query = JOIN.replace("SELECT", "SELECT /*+ LBF(b) */")
    lbf.enable(own)
    settings.setConfString(*loaded.split("="))
    (join,) = lbf.explain(own.sql(query)).joins
    assert (join.code, join.reason.split()[0]) == ("RunsNatively", engine)
    settings.setConfString(*off.split("="))
    assert lbf.explain(own.sql(query)).filters
