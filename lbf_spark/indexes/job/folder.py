"""An index's folder. No file in it is ever changed, and the newest manifest is the index.

Each name starts with the generation that its run was making, so runs need no lock and no clock.
"""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from py4j.protocol import Py4JJavaError
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lbf_spark.errors import FormatError, LbfError, SecretError
from lbf_spark.filter.keyring import Keyring
from lbf_spark.indexes import manifest
from lbf_spark.indexes.manifest import Manifest, Opened
from lbf_spark.plugin import loading
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import storage

_OURS = re.compile(r"\d{8,}-[0-9a-f]{16}\.(part|manifest(\.\w+\.partial)?)")


class IndexFolder:
    def __init__(self, spark: SparkSession, path: str) -> None:
        if not storage.reaches(spark, path):
            raise LbfError(f"Spark has no connector for {path}: add its jars, as for a table.")
        self._spark, self._plugin = spark, loading.load(spark)
        with storage.explained("reach", path):
            self._system, located = storage.locate(spark, path)
        self.path: str = located.toString()
        self._list()
        self.run_prefix = f"{self._newest_generation() + 1:08}-{uuid.uuid4().hex[:8]}"

    def newest(self, secret: Secret) -> Opened | None:
        names = self._manifests()
        return manifest.verified(self.read(names[-1]), secret) if names else None

    def read(self, name: str) -> bytes:
        with storage.explained("read", f"{self.path}/{name}"):
            _, file = storage.locate(self._spark, f"{self.path}/{name}")
            with storage.local_copy(self._spark, file) as copy:
                return copy.read_bytes()

    def without_damaged_parts(self, index: Manifest) -> Manifest:
        """Less each file that has keys in a part which is missing or changed."""
        whole = [shard for shard in index.shards if self.sizes.get(shard.name) == shard.bytes]
        digests = {}
        if whole:
            parts = self.contents([shard.name for shard in whole])
            named = F.substring_index("path", "/", -1)
            digests = dict(map(tuple, parts.select(named, F.sha2("content", 256)).collect()))
        sound = {shard for shard in whole if shard.sha256 in ("", digests.get(shard.name))}
        lost = {
            name
            for keys in index.lists
            if any(shard not in sound for shard, _ in keys.placed())
            for name in keys.files
        }
        return index.keeping(index.files.keys() - lost)

    def contents(self, names: list[str]) -> DataFrame:
        paths = [storage.no_glob(f"{self.path}/{name}") for name in names]
        return self._spark.read.format("binaryFile").load(paths).select("path", "content")

    def write_parts(self, rows: DataFrame) -> list[str]:
        """Gives the rows' notes."""
        hadoop = classic.hadoop_conf(self._spark)
        with session.executor_errors():
            return str(self._plugin.writeIndexFiles(rows._jdf, self.path, hadoop)).splitlines()

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """What this run wrote must not stay, since it may be what filled the disk."""
        try:
            yield
        except BaseException as error:
            with suppress(LbfError):  # What is left now goes in a later run.
                self._list()
                self._delete(name for name in self.sizes if name.startswith(self.run_prefix))
            if isinstance(error, Py4JJavaError):
                raise LbfError(self._why_it_stopped(error)) from error
            raise

    def publish(self, index: Manifest, keyring: Keyring) -> int:
        """Gives the manifest's size."""
        data, name = index.to_bytes(keyring), f"{self.run_prefix}{uuid.uuid4().hex[:8]}.manifest"
        storage.write_filter(self._spark, f"{self.path}/{name}", data)
        return len(data)

    def delete_unused(self, secret: Secret) -> None:
        """A query, or a run that can still become the newest, may use the generation before it."""
        with suppress(LbfError):  # What is left now goes in a later run.
            self._list()
            newest, kept = self._newest_generation(), set()
            for name in (each for each in self._manifests() if _generation(each) >= newest - 1):
                try:
                    opened = manifest.verified(self.read(name), secret)
                except (FormatError, SecretError):
                    if _generation(name) == newest:  # Another run's, and it may use any part.
                        return
                    continue
                kept |= {shard.name for shard in opened.manifest.shards}
                kept |= (
                    {name} if opened.version == manifest.VERSION else set()
                )  # Format 1 is in clear.
            self._delete(name for name in self.sizes.keys() - kept if _generation(name) < newest)

    def _why_it_stopped(self, error: Py4JJavaError) -> str:
        cause = error.java_exception
        while cause.getCause() is not None:
            cause = cause.getCause()
        io_error = classic.jvm_of(self._spark).java.lang.Class.forName("java.io.IOException")
        if io_error.isInstance(cause):
            return (
                f"Can't write {self.path} or read its table ({session.gist(error)}), and any index "
                "there is as it was: check the path, access and free space."
            )
        return (
            f"The run stopped ({session.gist(error)}), and any index at {self.path} is as it was."
        )

    def _delete(self, names: Iterable[str]) -> None:
        """Manifests first, so that none is left that names a part which is gone."""
        for name in sorted(names, key=lambda each: each.endswith(".part")):
            with storage.explained("delete", name):
                self._system.delete(storage.locate(self._spark, f"{self.path}/{name}")[1], False)

    def _newest_generation(self) -> int:
        return max(map(_generation, self._manifests()), default=0)

    def _list(self) -> None:
        with storage.explained("list", self.path):
            lines = self._plugin.listIndexFiles(self.path, classic.hadoop_conf(self._spark))
        files = (line.partition(" ") for line in lines.splitlines())
        self.sizes = {name: int(size) for size, _, name in files if _OURS.fullmatch(name)}

    def _manifests(self) -> list[str]:
        return sorted(name for name in self.sizes if name.endswith(".manifest"))


def _generation(name: str) -> int:
    return int(name.partition("-")[0])
