"""An S3 server on loopback, with an empty bucket named lake."""

import os
import threading
import time
from contextlib import contextmanager
from typing import NamedTuple

import pytest
from support import MODE


class Request(NamedTuple):
    method: str
    url: str
    bytes: int
    started: float
    ended: float


class Requests(list):
    """Those that the server has answered. It holds each back for `delay` seconds."""

    delay = 0.0

    def recording(self, application):
        def answer(request, respond):
            started, headers = time.perf_counter(), {}

            def note(status, sent, *rest):
                headers.update((name.lower(), value) for name, value in sent)
                return respond(status, sent, *rest)

            time.sleep(self.delay)
            body, method = application(request, note), request["REQUEST_METHOD"]
            size = int(headers.get("content-length", 0)) if method == "GET" else 0
            url = f"{request['PATH_INFO']}?{request['QUERY_STRING']}"
            self.append(Request(method, url, size, started, time.perf_counter()))
            return body

        return answer


@contextmanager
def running(spark, requests=None):
    boto3 = pytest.importorskip("boto3")
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    application = DomainDispatcherApplication(create_backend_app)
    served = application if requests is None else requests.recording(application)
    server = make_server("127.0.0.1", 0, served, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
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
        server.shutdown()


def point_hadoop_at_it(spark):
    hadoop = spark.sparkContext._jsc.hadoopConfiguration()
    for name, value in {
        "endpoint": os.environ["AWS_ENDPOINT_URL"],
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        # That kind of upload stalls on this server for two minutes, and is then retried.
        "optimized.copy.from.local.enabled": "false",
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "access.key": "testing",
        "secret.key": "testing",
    }.items():
        hadoop.set(f"fs.s3a.{name}", value)
