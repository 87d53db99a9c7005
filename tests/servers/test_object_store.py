import sys
from pathlib import Path

import object_store
import pytest
from support import MODE, REFERENCE, checked_query, rows, saved, succeed

import lbf_spark as lbf

pytestmark = pytest.mark.server


@pytest.fixture(scope="module", autouse=True)
def store(spark):
    with object_store.running(spark) as client:
        yield client


def test_with_no_spark(store):
    script = f"""import sys, lbf_spark as lbf
for key in (1, 2):
    lbf.from_keys([key], secret={REFERENCE!r}, fpr=1e-8).save("s3://lake/a b/f")
loaded = lbf.load("s3://lake/a b/f", secret={REFERENCE!r})
print(loaded.contains([1, 2]), "pyspark" in sys.modules)"""
    assert succeed(sys.executable, "-c", script).stdout == "[False  True] False\n"
    assert store.head_object(Bucket="lake", Key="a b/f")["ContentLength"] > 70


def test_in_a_session(spark):
    lbf.from_keys([3], secret=REFERENCE).save("s3a://lake/session")
    assert lbf.load("s3a://lake/session", secret=REFERENCE).contains([3]).all()
    with pytest.raises(lbf.LbfError, match="Can't read s3a://lake/none"):
        lbf.load("s3a://lake/none", secret=REFERENCE)


@pytest.mark.skipif(MODE == "connect", reason="There the server reads the folder.")
def test_a_filter_folder(spark, run, tmp_path):
    keys = saved(spark.range(0, 900, 9), tmp_path / "keys")
    nightly = (
        f"build --build @keys --on id --output s3://lake/filters/k --if-stale --secret {REFERENCE}"
    )
    assert ["up to date" in run(nightly)[1] for _ in range(2)] == [False, True]
    assert "fresh; 100 keys" in run(f"inspect s3://lake/filters --secret {REFERENCE}")[1]
    options = {"filters": "s3://lake/filters", "secret": REFERENCE}
    (used,) = checked_query(
        spark, lambda: spark.range(900).join(keys, "id", "right"), **options
    ).filters
    assert used.kind == "stored"


@pytest.mark.skipif(MODE == "connect", reason="The server's workers lack the store's address.")
def test_read_parquet_where_spark_has_no_connector(spark, store, tmp_path):
    folder = tmp_path / "t"
    spark.range(90).selectExpr("id", "id % 3 AS part").write.partitionBy("part").parquet(
        str(folder)
    )
    for file in filter(Path.is_file, folder.rglob("*")):
        store.upload_file(file, "lake", f"t/{file.relative_to(folder)}")
    ids = lbf.from_keys({"id": range(10, 20)}, secret=REFERENCE)
    ours, theirs = ids.read_parquet("s3://lake/t"), ids.apply(spark.read.parquet(str(folder)))
    assert (ours.schema, rows(ours)) == (theirs.schema, rows(theirs))
    assert 10 <= ours.count() < 30
