"""MERGE, DELETE and UPDATE leave the table that they do without the plugin.

LBF_TEST_UPSERTS=N runs that many random statements on each kind of table.
"""

import os
import random
import re

import pyspark
import pytest
from support import files_skipped_by, rows
from table_formats import create, interrupted

import lbf_spark as lbf

pytestmark = pytest.mark.server
tables = pytest.mark.parametrize("merges_on_read", [False, True])
formats = pytest.mark.parametrize("kind", ["iceberg", "delta"])
UPSERT = """MERGE INTO {} t USING changes s ON t.id = s.id
    WHEN MATCHED THEN UPDATE SET v = -1
    WHEN NOT MATCHED THEN INSERT (id, part, v) VALUES (s.id, 0, -2)"""
CLAUSES = [
    ["MATCHED THEN UPDATE SET v = s.v", "MATCHED THEN DELETE", "MATCHED AND s.v > 3 THEN DELETE"],
    ["NOT MATCHED THEN INSERT *", "NOT MATCHED AND s.v > 3 THEN INSERT *"],
    [
        "NOT MATCHED BY SOURCE THEN UPDATE SET v = t.v + 1",
        "NOT MATCHED BY SOURCE AND t.v % 7 = 0 THEN DELETE",
    ],
]
CONDITIONS = ["t.id = s.id", "t.id = s.id", "t.id <=> s.id", "t.id = s.id AND t.part = s.part"]
# Delta has no subqueries in these.
WITH_SUBQUERIES = [
    "DELETE FROM {} WHERE id IN (SELECT id FROM changes)",
    "UPDATE {} t SET v = 0 WHERE EXISTS (SELECT 1 FROM changes s WHERE s.id = t.id)",
    "DELETE FROM {} WHERE v % 9 = 0 AND id NOT IN (SELECT id FROM changes WHERE id > 0)",
]
MEANWHILE = {
    "append": "INSERT INTO {} VALUES ({}, 0, 0)",
    "delete": "DELETE FROM {} WHERE id = {}",
    "update": "UPDATE {} SET v = 1000 WHERE id = {}",
}


def target(spark):
    numbers = spark.range(400, numPartitions=4)
    return numbers.selectExpr("nullif(id, 150) id", "id % 3 AS part", "id AS v")


def statement(number, kind, dice):
    """Goes through each combination of clauses in turn."""
    combination = number % (7 + len(WITH_SUBQUERIES) * (kind == "iceberg"))
    if combination >= 7:
        return WITH_SUBQUERIES[combination - 7]
    clauses = [dice.choice(forms) for at, forms in enumerate(CLAUSES) if combination + 1 >> at & 1]
    on = dice.choice(CONDITIONS)
    return f"MERGE INTO {{}} t USING changes s ON {on} WHEN {' WHEN '.join(clauses)}"


def changes(spark, dice):
    start = dice.randrange(420)
    keys = [*dice.sample(range(start, start + 30), 8), None]
    keys += keys[:1] * (dice.random() < 0.25)  # A row that matches twice
    made = [(key, (key or 0) % 3, dice.randrange(8)) for key in keys]
    return spark.createDataFrame(made, "id long, part long, v long")


def outcome(spark, text):
    """The name of the statement's error, if it fails."""
    try:
        spark.sql(text)
    except Exception as error:
        return re.search(r"\[([A-Z_]+)|\w+Exception", str(error))[0]


@formats
@tables
def test_random_statements(spark, conf, enable, kind, merges_on_read):
    plain, filtered = (create(target(spark), kind, merges_on_read) for _ in range(2))
    # The two Sparks and the two modes share out the combinations.
    first = 5 * (merges_on_read ^ (pyspark.__version__ < "4"))
    failures, count = 0, int(os.environ.get("LBF_TEST_UPSERTS", 5))
    for number in range(first, first + count):
        dice = random.Random(number + 1000 * merges_on_read)
        changes(spark, dice).localCheckpoint().createOrReplaceTempView("changes")
        text = statement(number, kind, dice)
        conf({"spark.sql.adaptive.enabled": dice.random() < 0.7})
        conf({"spark.sql.autoBroadcastJoinThreshold": dice.choice(["-1", "10MB"])})
        lbf.disable(spark)
        expected = outcome(spark, text.format(plain))
        enable(force=True)
        assert outcome(spark, text.format(filtered)) == expected, (number, text)
        assert rows(spark.table(filtered)) == rows(spark.table(plain)), (number, text)
        failures += bool(expected)
    assert failures < count / 2


@formats
@tables
def test_only_the_files_that_can_match_are_searched(spark, enable, kind, merges_on_read):
    name = create(target(spark), kind, merges_on_read)
    spark.range(390, 405).createOrReplaceTempView("changes")
    enable(force=True)
    assert files_skipped_by(spark, lambda: spark.sql(UPSERT.format(name))) == 3
    counts = spark.sql(f"SELECT count(*), count_if(v = -1), count_if(v = -2) FROM {name}")
    assert tuple(counts.first()) == (405, 10, 5)
    for text in WITH_SUBQUERIES[:2][::-1] * (kind == "iceberg"):
        assert files_skipped_by(spark, lambda text=text: spark.sql(text.format(name))) >= 3


@formats
def test_explain_tells_what_a_merge_did_and_never_runs_one(spark, enable, kind):
    name = create(target(spark), kind)
    spark.range(390, 405).createOrReplaceTempView("changes")
    enable(force=True)
    with pytest.raises(Exception, match="run it and then"):
        spark.sql(f"SELECT lbf_explain('{UPSERT.format(name)}')")
    assert spark.table(name).count() == 400
    merged = spark.sql(UPSERT.format(name))
    spark.sql(f"DELETE FROM {name}")
    assert 3 in [each.files_skipped for each in lbf.explain(merged).filters]
    assert kind != "delta" or "left alone" not in str(lbf.explain(merged))


@formats
def test_a_micro_batch_without_its_duplicates_filters_the_table(spark, enable, kind, tmp_path):
    name, explained = create(target(spark), kind), []
    spark.range(390, 405).union(spark.range(399, 402)).write.parquet(str(tmp_path / "in"))
    insert = f"MERGE INTO {name} t USING batch s ON t.id = s.id WHEN NOT MATCHED THEN INSERT *"

    def write(batch, _):
        fresh = batch.dropDuplicates(["id"]).selectExpr("id", "0L part", "0L v")
        fresh.createOrReplaceTempView("batch")
        explained.append(lbf.explain(batch.sparkSession.sql(insert)))

    enable(force=True)
    writer = spark.readStream.schema("id long").parquet(str(tmp_path / "in")).writeStream
    writer = writer.option("checkpointLocation", str(tmp_path / "state")).foreachBatch(write)
    writer.trigger(availableNow=True).start().awaitTermination()
    spark.catalog.refreshTable(name)
    assert spark.table(name).count() == 405
    assert [each.files_skipped for each in explained[0].filters] == [3]


@formats
@pytest.mark.parametrize("key", [5, 395], ids=["skipped", "read"])
@pytest.mark.parametrize("change", MEANWHILE)
def test_a_concurrent_commit_has_the_outcome_that_it_has_without_the_plugin(
    spark, enable, tmp_path, kind, key, change
):
    merges_on_read = (change == "delete") ^ (
        pyspark.__version__ < "4"
    )  # Two Sparks share them out.

    def merged(folder):
        name = create(target(spark), kind, merges_on_read)

        def upsert(keys):
            keys.createOrReplaceTempView("changes")
            return outcome(spark, UPSERT.format(name))

        def commit():
            spark.sql(MEANWHILE[change].format(name, key))

        return interrupted(spark.range(390, 405), folder, upsert, commit), rows(spark.table(name))

    expected = merged(tmp_path / "plain")
    enable(force=True)
    assert merged(tmp_path / "filtered") == expected
    assert expected[0] or change != "append", "The commit should have come during the MERGE."
