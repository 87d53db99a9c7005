"""Both jobs in cluster mode, with conf/kubernetes.conf and a Secret of a real API server."""

import json
import os
import re
import subprocess
import sys
from base64 import b64encode
from pathlib import Path

import api_server
import node
import pandas as pd
import pytest
from support import QUICK_JVM, REFERENCE, ROOT, SECRET

import lbf_spark as lbf

pytestmark = pytest.mark.server
PROBE = pd.DataFrame({"id": [f"user-{n}" for n in range(5000)], "visits": range(5000)})
BUILD = PROBE[["id"]][::25].assign(plan="paid")


@pytest.fixture(scope="module")
def programs():
    return Path(os.environ["LBF_TEST_KUBERNETES"])


@pytest.fixture(scope="module")
def api(programs, tmp_path_factory):
    with api_server.running(programs, tmp_path_factory.mktemp("kubernetes")) as server:
        secret = {"metadata": {"name": "lbf"}, "stringData": {"secret": f"{SECRET}\n"}}
        server.call("secrets", "POST", secret)
        yield server


def properties(kind):
    """The template as it stands, or with its other three lines in place of its first three."""
    text = (ROOT / "conf/kubernetes.conf").read_text()
    return text if kind == "file" else "\n".join(re.findall(r"^# (spark\..*)", text, re.M))


def submit(api, home, job, *arguments):
    settings = {
        "spark.kubernetes.container.image": "local-processes",
        "spark.kubernetes.driver.master": api.url,
        "spark.kubernetes.authenticate.submission.oauthTokenFile": api.token_file,
        "spark.kubernetes.authenticate.submission.caCertFile": api.certificate,
        "spark.pyspark.python": sys.executable,
        "spark.executor.instances": 1,
        "spark.sql.shuffle.partitions": 2,
        "spark.ui.enabled": "false",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.compress": "false",
        "spark.eventLog.dir": home / "events",
        **{f"spark.{part}.extraJavaOptions": QUICK_JVM for part in ("driver", "executor")},
    }
    command = [
        *(node.SPARK_HOME / "bin/spark-submit", "--master", f"k8s://{api.url}"),
        *("--deploy-mode", "cluster", "--properties-file", home / "spark.conf"),
        *(word for pair in settings.items() for word in ("--conf", "{}={}".format(*pair))),
        *(f"local://{ROOT}/jobs/{job}", *arguments),
    ]
    # Whoever submits needs no secret, and no cluster of the user's own may be found.
    variables = {name: value for name, value in os.environ.items() if value != SECRET}
    variables |= {"SPARK_HOME": str(node.SPARK_HOME), "KUBECONFIG": str(home / "none")}
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout + done.stderr


@pytest.mark.parametrize(("kind", "engine"), [("file", "pandas"), ("env", "jvm")])
def test_the_secret_reaches_both_jobs_and_shows_nowhere(api, programs, tmp_path, kind, engine):
    (tmp_path / "spark.conf").write_text(properties(kind))
    (tmp_path / "events").mkdir()
    PROBE.to_parquet(tmp_path / "probe", index=False)
    BUILD.to_parquet(tmp_path / "build", index=False)
    sides = ["--build", tmp_path / "build", "--probe", tmp_path / "probe", "--on", "id"]
    saved, joined = tmp_path / "ids.lbf", tmp_path / "joined"
    with node.running(api, programs, tmp_path) as pods:
        submitted = submit(api, tmp_path, "build_filter.py", *sides, "--output", saved)
        flags = ["--filter", saved, "--engine", engine, "--output", joined]
        submitted += submit(api, tmp_path, "filtered_join.py", *sides, *flags)

    logs = pods.logs()
    assert joined.exists(), {name: text[-3000:] for name, text in logs.items()}
    rows = pd.read_parquet(joined).sort_values("visits")
    assert rows.to_dict("list") == PROBE.merge(BUILD).to_dict("list")
    assert lbf.load(saved, secret=REFERENCE, as_built=True).contains(BUILD["id"]).all()
    assert any(f"built, {engine} engine" in text for text in logs.values())

    objects = json.dumps(pods.seen)
    assert {"file": "/etc/lbf", "env": "secretKeyRef"}[kind] in objects
    assert len(logs) == 4
    events = [file.read_text() for file in (tmp_path / "events").rglob("events_*")]
    assert len(events) == 2
    for text in (objects, submitted, *logs.values(), *events):
        assert SECRET not in text
        assert b64encode(SECRET.encode()).decode()[:40] not in text
