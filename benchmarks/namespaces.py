"""A standalone cluster whose workers are in network namespaces, on links of limited speed.

It needs root and iproute2. The master and the driver share a namespace that holds the switch.
"""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyspark

WORKERS = (2, 3)  # The last part of each one's address
HUB = "10.77.0.1"
MASTER = f"spark://{HUB}:7077"
PREFIX = "LBF_NAMESPACES"  # This variable is set inside the hub, and starts each namespace's name.


def _run(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


def run_inside(command: list[str]) -> None:
    """Makes the namespaces, runs the command in the hub, and removes them."""
    prefix = f"lbf{os.getpid()}"
    hub = f"{prefix}-hub"
    with ExitStack() as made:
        for name in (hub, *(f"{prefix}-{worker}" for worker in WORKERS)):
            _run(f"ip netns add {name}")
            made.callback(_run, f"ip netns delete {name}")
            _run(f"ip -n {name} link set lo up")
        _run(f"ip -n {hub} link add switch up type bridge")
        _run(f"ip -n {hub} address add {HUB}/24 dev switch")
        for worker in WORKERS:
            own = f"{prefix}-{worker}"
            _run(f"ip -n {hub} link add port{worker} type veth peer name uplink netns {own}")
            _run(f"ip -n {hub} link set port{worker} master switch up")
            _run(f"ip -n {own} address add 10.77.0.{worker}/24 dev uplink")
            _run(f"ip -n {own} link set uplink up")
        variables = os.environ | {PREFIX: prefix, "SPARK_LOCAL_IP": HUB}
        subprocess.run(["ip", "netns", "exec", hub, *command], check=True, env=variables)


def limit_links(megabits: int) -> None:
    """In both directions."""
    shaping = f"root tbf rate {megabits}mbit burst 256kb latency 50ms"
    for worker in WORKERS:
        _run(f"tc qdisc replace dev port{worker} {shaping}")
        _run(f"tc -n {os.environ[PREFIX]}-{worker} qdisc replace dev uplink {shaping}")


def bytes_to_workers() -> int:
    links = json.loads(_run("ip -statistics -json link show type veth"))
    return sum(link["stats64"]["tx"]["bytes"] for link in links)


@contextmanager
def cluster(folder: Path) -> Iterator[None]:
    """A master, and workers of one core each."""
    home = Path(pyspark.__path__[0])
    launch = f"{home}/bin/spark-class", "org.apache.spark.deploy.{}"
    commands = {HUB: [launch[0], launch[1].format("master.Master"), "--host", HUB]}
    for worker in WORKERS:
        commands[f"10.77.0.{worker}"] = [
            *("ip", "netns", "exec", f"{os.environ[PREFIX]}-{worker}"),
            *(launch[0], launch[1].format("worker.Worker"), MASTER),
            *("--cores", "1", "--memory", "4g", "--work-dir", f"{folder}/worker{worker}"),
        ]
    with ExitStack() as running:
        for address, command in commands.items():
            # A pip-installed Spark has no RELEASE file, from which a worker would learn its Scala.
            own = {"SPARK_HOME": str(home), "SPARK_SCALA_VERSION": "2.13"}
            own |= {"SPARK_LOCAL_IP": address, "SPARK_LOCAL_HOSTNAME": address}
            log = running.enter_context((folder / f"{address}.log").open("w"))
            server = subprocess.Popen(command, env=os.environ | own, stdout=log, stderr=log)
            running.enter_context(server)
            running.callback(server.terminate)
        yield
