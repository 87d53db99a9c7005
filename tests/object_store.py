"""An S3 server on loopback, with an empty bucket named lake."""

from contextlib import contextmanager

import pytest
from support import MODE


@contextmanager
def running(spark):
    boto3 = pytest.importorskip("boto3")
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    variables = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
    }
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
                if MODE != "connect":  # For Python workers
                    patch.setitem(spark.sparkContext.environment, name, value)
            client = boto3.client("s3")
            client.create_bucket(Bucket="lake")
            yield client
    finally:
        server.stop()
