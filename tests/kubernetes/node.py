"""Runs the pods that Spark asks for as local processes, in place of a kubelet and Spark's image.

Each pod has an address of its own on loopback, only the variables of its spec, and a private view
of the file system in which its volumes are mounted.
"""

import os
import subprocess
import threading
import time
from base64 import b64decode
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.error import HTTPError

import pyspark

SPARK_HOME = Path(pyspark.__path__[0])
FROM_THE_IMAGE = ("PATH", "HOME", "JAVA_HOME", "PYTHONPATH")
ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"
# Mount points are made in these, so a pod gets their entries and not the folders themselves.
OWN_FOLDERS = [Path(name) for name in ("/", "/etc", "/opt", "/var")]


class Node:
    def __init__(self, api, programs, home):
        self.api, self.programs, self.home = api, programs, home
        self.seen = {}  # Every pod and config map, since Spark deletes most of them
        self.processes = {}
        self._ended, self._hosts = set(), home / "hosts"
        self._hosts.write_text(Path("/etc/hosts").read_text() + "\n")

    def logs(self):
        return {name: (self.home / name / "log").read_text() for name in self.processes}

    def reconcile(self):
        pods, maps = (self.api.call(kind)["items"] for kind in ("pods", "configmaps"))
        self.seen |= {each["metadata"]["uid"]: each for each in pods + maps}
        wanted = {pod["metadata"]["name"]: pod for pod in pods}
        for name in wanted.keys() - self.processes.keys():
            with suppress(HTTPError):  # Spark makes a pod before its config map and its service.
                self._start(name, wanted[name])
        for name in self.processes.keys() - self._ended:
            if name not in wanted:
                self.processes[name].kill()
            if (code := self.processes[name].poll()) is not None:
                self._ended.add(name)
                self._report(name, phase="Failed" if code else "Succeeded")

    def _report(self, name, **status):
        with suppress(HTTPError):  # The pod may be gone.
            self.api.call(f"pods/{name}/status", "PATCH", {"status": status})

    def _start(self, name, pod):
        (container,) = pod["spec"]["containers"]
        address, folder = f"127.0.0.{len(self.processes) + 2}", self.home / name
        volumes = {each["name"]: self._volume(each, folder) for each in pod["spec"]["volumes"]}
        mounts = {each["mountPath"]: volumes[each["name"]] for each in container["volumeMounts"]}
        mounts |= {
            f"{ACCOUNT}/token": self.api.token_file,
            f"{ACCOUNT}/ca.crt": self.api.certificate,
            "/etc/hosts": self._hosts,
        }
        variables = {key: os.environ[key] for key in FROM_THE_IMAGE if key in os.environ}
        variables |= {"SPARK_HOME": str(SPARK_HOME), "SPARK_LOCAL_IP": address}
        variables |= {each["name"]: self._value(each, name, address) for each in container["env"]}
        if container["args"][0] == "driver":
            service = self.api.call(f"services/{name}-svc")["metadata"]["name"]
            with self._hosts.open("a") as hosts:
                hosts.write(f"{address} {service}.default.svc\n")
        command = [*self._sandbox(mounts), *_entry_point(container["args"], variables)]
        with (folder / "log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                command, env=variables, cwd=folder, stdout=log, stderr=log
            )
        self._report(name, phase="Running", podIP=address)

    def _volume(self, volume, pod_folder):
        files = {}
        if "secret" in volume:
            files = self._secret(volume["secret"]["secretName"])
        elif "configMap" in volume:
            files = self.api.call(f"configmaps/{volume['configMap']['name']}").get("data", {})
        folder = pod_folder / volume["name"]
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text)
        return folder

    def _secret(self, name):
        entries = self.api.call(f"secrets/{name}")["data"]
        return {key: b64decode(value).decode() for key, value in entries.items()}

    def _value(self, variable, pod, address):
        source = variable.get("valueFrom", {})
        if reference := source.get("secretKeyRef"):
            return self._secret(reference["name"])[reference["key"]]
        if field := source.get("fieldRef"):
            return {"status.podIP": address, "metadata.name": pod}[field["fieldPath"]]
        return variable.get("value", "")

    def _sandbox(self, mounts):
        shared = [each for folder in OWN_FOLDERS if folder.exists() for each in folder.iterdir()]
        hidden = {*OWN_FOLDERS, Path("/var/run"), *map(Path, mounts)}
        bound = {each: each for each in shared if each not in hidden and each.exists()} | mounts
        flags = [
            word for target, source in bound.items() for word in ("--dev-bind", source, target)
        ]
        return [self.programs / "bwrap", "--die-with-parent", *flags]


def _entry_point(arguments, variables):
    """What Spark's image runs for each kind of pod."""
    if arguments[0] == "driver":
        bound = f"spark.driver.bindAddress={variables['SPARK_DRIVER_BIND_ADDRESS']}"
        submit = [SPARK_HOME / "bin/spark-submit", "--conf", bound, "--deploy-mode", "client"]
        return submit + arguments[1:]
    options = [value for key, value in variables.items() if key.startswith("SPARK_JAVA_OPT_")]
    flags = {
        "--driver-url": "SPARK_DRIVER_URL",
        "--executor-id": "SPARK_EXECUTOR_ID",
        "--cores": "SPARK_EXECUTOR_CORES",
        "--app-id": "SPARK_APPLICATION_ID",
        "--hostname": "SPARK_EXECUTOR_POD_IP",
        "--resourceProfileId": "SPARK_RESOURCE_PROFILE_ID",
        "--podName": "SPARK_EXECUTOR_POD_NAME",
    }
    return [
        *("java", *options, f"-Xmx{variables['SPARK_EXECUTOR_MEMORY']}"),
        *("-cp", f"{SPARK_HOME}/jars/*"),
        "org.apache.spark.scheduler.cluster.k8s.KubernetesExecutorBackend",
        *(word for flag, key in flags.items() for word in (flag, variables[key])),
    ]


@contextmanager
def running(api, programs, home):
    node, stopping = Node(api, programs, home), threading.Event()

    def serve():
        while not stopping.is_set():
            node.reconcile()
            time.sleep(0.2)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield node
    finally:
        stopping.set()
        thread.join()
        for process in node.processes.values():
            process.kill()
            process.wait()
        api.call("pods", "DELETE")
