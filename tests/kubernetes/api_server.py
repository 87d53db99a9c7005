"""Kubernetes' own API server and etcd, on loopback."""

import json
import secrets
import socket
import ssl
import subprocess
import time
from contextlib import ExitStack, contextmanager
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

from Crypto.PublicKey import RSA


class Api:
    """The default namespace of one server."""

    def __init__(self, home, port):
        self.url = f"https://127.0.0.1:{port}"
        self.token_file, self.certificate = home / "token", home / "certs/apiserver.crt"

    def call(self, path, method="GET", body=None):
        kind = "merge-patch+json" if method == "PATCH" else "json"
        request = Request(
            f"{self.url}/api/v1/namespaces/default/{path}".rstrip("/"),
            None if body is None else json.dumps(body).encode(),
            {
                "Authorization": f"Bearer {self.token_file.read_text()}",
                "Content-Type": f"application/{kind}",
            },
            method=method,
        )
        trusting = HTTPSHandler(context=ssl.create_default_context(cafile=self.certificate))
        with build_opener(ProxyHandler({}), trusting).open(request, timeout=30) as response:
            return json.load(response)


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


@contextmanager
def running(programs, home):
    port, store, peers = free_port(), *(f"http://127.0.0.1:{free_port()}" for _ in range(2))
    api, token, key = Api(home, port), secrets.token_hex(), home / "accounts.pem"
    api.token_file.write_text(token)
    (home / "users.csv").write_text(f"{token},spark,1\n")
    key.write_bytes(RSA.generate(2048).export_key())
    flags = {
        "etcd": {
            "data-dir": home / "etcd",
            "listen-client-urls": store,
            "advertise-client-urls": store,
            "listen-peer-urls": peers,
        },
        "kube-apiserver": {
            "etcd-servers": store,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",  # It would refuse that address.
            "watch-cache": "false",  # That cache needs a newer etcd than conda-forge may have.
            "secure-port": port,
            "cert-dir": home / "certs",
            "token-auth-file": home / "users.csv",
            "service-cluster-ip-range": "10.0.0.0/24",
            "service-account-issuer": api.url,
            "service-account-key-file": key,
            "service-account-signing-key-file": key,
            "disable-admission-plugins": "ServiceAccount",  # No controller makes accounts here.
        },
    }
    with ExitStack() as servers:
        log = servers.enter_context((home / "servers.log").open("w"))
        for name, own in flags.items():
            command = [programs / name, *(f"--{flag}={value}" for flag, value in own.items())]
            server = servers.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            servers.callback(server.kill)
        while not _is_ready(api):
            assert server.poll() is None, (home / "servers.log").read_text()[-4000:]
            time.sleep(0.3)
        yield api


def _is_ready(api):
    try:
        return api.call("")["status"]["phase"] == "Active"
    except OSError:
        return False
