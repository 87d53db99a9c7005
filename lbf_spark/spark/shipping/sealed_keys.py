"""How an executor gets a filter's keys, when no key may enter a plan, closure or broadcast.

An `env:` or `file:` secret is read on the executor, so the ticket is the reference. For any other,
the ticket is the filter's root key sealed with AES-GCM under this process's random transport key,
which travels in a private file. Spark can't take a file back, so one file serves every filter.
"""

from __future__ import annotations

import base64
import os
import re
from dataclasses import dataclass
from pathlib import Path

from Crypto.Cipher import AES
from Crypto.Random import get_random_bytes
from pyspark import SparkFiles
from pyspark.sql import SparkSession

from lbf_spark.errors import SecretError
from lbf_spark.filter.keyring import Keyring
from lbf_spark.secret import Secret, resolve
from lbf_spark.spark import session
from lbf_spark.spark.runtimes.classic import jvm_of
from lbf_spark.spark.shipping import artifacts
from lbf_spark.spark.shipping.secrets import unlogged_gateway

_TRANSPORT_ID = f"lbf-{get_random_bytes(8).hex()}"
_TRANSPORT_KEY = get_random_bytes(16)
_KEY_FILE = f"{_TRANSPORT_ID}.key"
KEY_JAR = f"{_TRANSPORT_ID}.jar"


@dataclass(frozen=True)
class Ticket:
    text: str
    salt: bytes
    check: bytes

    def redeem(self) -> Keyring:
        """Runs in a Python worker."""
        if self.text.startswith("sealed:"):
            _, transport_id, encoded = self.text.split(":")
            key = Path(SparkFiles.get(f"{transport_id}.key")).read_bytes()
            box = base64.b64decode(encoded)
            root = AES.new(key, AES.MODE_GCM, nonce=box[:12]).decrypt_and_verify(
                box[12:-16], box[-16:]
            )
            keyring = Keyring(root, self.salt)
        else:
            keyring = Keyring.derive(resolve(self.text), self.salt)
        if keyring.check != self.check:  # A build would file every key in the wrong place.
            raise SecretError(
                f"Wrong secret on an executor: set {self.text} there to the driver's secret."
            )
        return keyring


def key_jar() -> dict[str, bytes]:
    return {_KEY_FILE: _TRANSPORT_KEY}


def issue(spark: SparkSession, secret: Secret, keyring: Keyring, *, for_jvm: bool) -> Ticket:
    if secret.executors_can_read and not _was_set_after_launch(spark, secret):
        return Ticket(secret.origin, keyring.salt, keyring.check)
    if for_jvm:
        artifacts.add(spark, KEY_JAR, key_jar())
    else:
        artifacts.add(spark, _KEY_FILE, _TRANSPORT_KEY)
    nonce = get_random_bytes(12)
    sealed, tag = AES.new(_TRANSPORT_KEY, AES.MODE_GCM, nonce=nonce).encrypt_and_digest(
        keyring.root
    )
    box = base64.b64encode(nonce + sealed + tag).decode()
    return Ticket(f"sealed:{_TRANSPORT_ID}:{box}", keyring.salt, keyring.check)


def _was_set_after_launch(spark: SparkSession, secret: Secret) -> bool:
    """In local mode the executor is this machine, but its JVM keeps the variables it began with."""
    if not session.of(spark).has_jvm or not secret.origin.startswith("env:"):
        return False
    if not re.fullmatch(r"local(\[.*\])?", spark.sparkContext.master or ""):
        return False
    with unlogged_gateway():
        at_launch = jvm_of(spark).java.lang.System.getenv(secret.origin.removeprefix("env:"))
    return at_launch is None or os.fsencode(at_launch).strip() != secret.value
