"""Data and stored filters through Hadoop's own S3 client."""

import object_store
import pytest
from support import REFERENCE, checked_query

import lbf_spark as lbf

pytestmark = pytest.mark.server


def test_a_table_and_its_stored_filter_in_a_bucket(spark, run):
    requests = object_store.Requests()
    with object_store.running(spark, requests):
        object_store.point_hadoop_at_it(spark)
        spark.range(800, numPartitions=4).write.parquet("s3a://lake/facts")
        spark.range(250, 350).write.parquet("s3a://lake/keys")
        flags = f"--build s3a://lake/keys --on id --secret {REFERENCE}"
        nightly = f"build {flags} --output s3a://lake/filters/ids --if-stale"
        assert ["up to date" in run(nightly)[1] for _ in range(2)] == [False, True]
        joined = run(f"join {flags} --probe s3a://lake/facts --force --output s3a://lake/out")
        assert "Wrote 100 rows" in joined[1]

        facts, keys = (spark.read.parquet(f"s3a://lake/{name}") for name in ("facts", "keys"))
        options = {"filters": "s3a://lake/filters", "secret": REFERENCE}
        (used,) = checked_query(spark, lambda: facts.join(keys, "id", "right"), **options).filters
        assert (used.kind, used.files_skipped, used.kept) == ("stored", 3, 100)
        with lbf.load("s3a://lake/filters/ids", secret=REFERENCE) as ids:
            assert ids.read_parquet("s3a://lake/facts").count() == 100

        nightly = f"index --table s3a://lake/facts --on id --model none --secret {REFERENCE}"
        assert "read 4 now" in run(f"{nightly} --output s3a://lake/filters")[1]
        spark.range(800, 1600, numPartitions=1).write.parquet("s3a://lake/facts", mode="append")
        assert "read 1 now" in run(f"{nightly} --output s3a://lake/filters")[1]
        facts = spark.read.parquet("s3a://lake/facts")
        lbf.enable(spark, **options)
        requests.clear()
        found = facts.where("id IN (5, 900)")
        assert sorted(row.id for row in found.collect()) == [5, 900]
        # One listing, then the manifest, then the parts: none is asked for its size first.
        asked = [(each.method, each.url) for each in requests if "filters" in each.url]
        assert {method for method, _ in asked} == {"GET"}
        kinds = [("list-type" in url, ".manifest" in url) for _, url in asked]
        assert kinds[:2] == [(True, False), (False, True)]
        assert set(kinds[2:]) == {(False, False)}
        (used,) = lbf.explain(found).indexes
        assert (used.files_read, used.files_skipped) == (2, 3)
        lbf.disable(spark)

        lbf.index(facts, "id", "s3a://lake", secret=REFERENCE, model=None)
        options["filters"] = "s3a://lake"
        (used,) = checked_query(spark, lambda: facts.where("id IN (5, 900)"), **options).indexes
        assert (used.files_read, used.files_skipped) == (2, 3)
