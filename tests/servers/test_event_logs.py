"""A job's own event log: on a store, and in a history server that lacks the plugin."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import object_store
import pyspark
import pytest
from event_logs import report_of
from support import QUICK_JVM, SECRET, spark_submit

pytestmark = pytest.mark.server
JOB = """
from pyspark.sql import SparkSession
import lbf_spark as lbf

spark = SparkSession.builder.appName("nightly").getOrCreate()
lbf.enable(spark, force=True)
for how in ("right", "full"):
    spark.range(900).join(spark.range(0, 900, 9).hint("merge"), "id", how).collect()
spark.stop()
"""


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    home = tmp_path_factory.mktemp("nightly")
    (home / "logs").mkdir()
    (home / "job.py").write_text(JOB)
    spark_submit(
        *("--master", "local[2]", "--driver-java-options", QUICK_JVM),
        *("--conf", "spark.eventLog.enabled=true", "--conf", f"spark.eventLog.dir={home}/logs"),
        home / "job.py",
    )
    return home / "logs"


def test_the_query_just_before_the_stop_is_reported_from_a_store(spark, logs):
    with object_store.running(spark) as store:
        for file in filter(Path.is_file, logs.rglob("*")):
            store.upload_file(str(file), "lake", f"spark logs/{file.relative_to(logs)}")
        report = report_of("s3a://lake/spark logs/")
    (application,) = report.applications
    assert (application.name, application.is_finished, report.warnings()) == ("nightly", True, [])
    assert report.total.rows_dropped == 800
    assert [(each.code, each.rows) for each in report.left_alone] == [("KeepsUnmatchedRows", 1000)]


LOOK_UPS = """
import sys
from pyspark.sql import SparkSession
import lbf_spark as lbf

spark, home = SparkSession.builder.getOrCreate(), sys.argv[1]
spark.range(0, 8000, 1, 8).selectExpr("id", "md5(string(id)) k").write.parquet(f"{home}/t")
table = spark.read.parquet(f"{home}/t")
for key in ("id", "k"):
    lbf.index(table, key, f"{home}/filters", model=None)
lbf.enable(spark, filters=f"{home}/filters")
for wanted in ("id = 7", "k = md5('7')"):
    table.where(wanted).collect()
spark.stop()
"""


def test_the_report_leaves_out_the_files_that_spark_skips_by_itself(tmp_path):
    """Both indexes skip seven files, but the statistics of the ordered ids would have too."""
    (tmp_path / "logs").mkdir()
    (tmp_path / "job.py").write_text(LOOK_UPS)
    spark_submit(
        *("--master", "local[2]", "--driver-java-options", QUICK_JVM),
        *("--conf", "spark.eventLog.enabled=true", "--conf", f"spark.eventLog.dir={tmp_path}/logs"),
        *(tmp_path / "job.py", tmp_path),
        env=os.environ | {"LBF_SECRET": SECRET},
    )
    total = report_of(tmp_path / "logs").total
    assert (total.files_skipped, total.queries_narrowed) == (7, 1)


def test_a_history_server_without_the_plugin_shows_every_query(logs, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    home = Path(pyspark.__path__[0])
    options = f"-Dspark.history.fs.logDirectory={logs} -Dspark.history.ui.port={port}"
    environment = {"SPARK_HOME": str(home), "SPARK_HISTORY_OPTS": options}

    def get(page):
        url = f"http://127.0.0.1:{port}/api/v1/applications{page}"
        return json.load(build_opener(ProxyHandler({})).open(url))

    def applications():
        try:
            return get("")
        except OSError:
            return []

    command = [home / "bin/spark-class", "org.apache.spark.deploy.history.HistoryServer"]
    with (tmp_path / "log").open("w") as log:
        server = subprocess.Popen(command, env=os.environ | environment, stdout=log, stderr=log)
    try:
        while not (found := applications()):
            assert server.poll() is None, (tmp_path / "log").read_text()
            time.sleep(0.2)
        queries = get(f"/{found[0]['id']}/sql")
    finally:
        server.terminate()
        server.wait()
    assert [query["status"] for query in queries] == ["COMPLETED"] * report_of(logs).total.queries
    assert "LbfProbe" in [node["nodeName"] for node in queries[-2]["nodes"]]
    assert "lbfspark.plugin.report.QueryNotes" in (tmp_path / "log").read_text()
