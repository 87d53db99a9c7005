import sys

import pytest
from support import MODE, REFERENCE, checked_query, saved, succeed

import lbf_spark as lbf

boto3 = pytest.importorskip("boto3")
pytestmark = pytest.mark.server


@pytest.fixture(scope="module", autouse=True)
def store():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*server.get_host_and_port()))
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        boto3.client("s3").create_bucket(Bucket="lake")
        yield
    server.stop()


def test_with_no_spark():
    script = f"""import sys, lbf_spark as lbf
for key in (1, 2):
    lbf.from_keys([key], secret={REFERENCE!r}, fpr=1e-8).save("s3://lake/a b/f")
loaded = lbf.load("s3://lake/a b/f", secret={REFERENCE!r})
print(loaded.contains([1, 2]), "pyspark" in sys.modules)"""
    assert succeed(sys.executable, "-c", script).stdout == "[False  True] False\n"
    assert boto3.client("s3").head_object(Bucket="lake", Key="a b/f")["ContentLength"] > 70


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
