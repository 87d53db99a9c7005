"""Compile the plugin against the user's own Spark: Catalyst has no stable binary interface."""

from __future__ import annotations

import hashlib
import io
import os
import re
import shutil
import subprocess
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from lbf_spark import jvm
from lbf_spark.display.progress import Progress
from lbf_spark.errors import LbfError, log
from lbf_spark.options import PROPERTIES

CACHE_VARIABLE = "LBF_CACHE_DIR"
_CURE = f"set {CACHE_VARIABLE} to a folder that only you can write"
# Not every jar: a session's class path also has its connectors, and `lbf-spark jar` has none.
_COMPILED_AGAINST = re.compile(
    r"catalyst|--(sql--)?core--|^spark-(core|sql|sql-api|unsafe)_|^scala-library|^(parquet|orc)-"
)


def installed_spark() -> tuple[str, list[Path]]:
    """The Java and the jars that spark-submit would start here."""
    from pyspark.find_spark_home import _find_spark_home

    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=home and os.path.join(home, "bin"))
    if java is None:
        raise LbfError("Spark needs Java: install a JDK 17, or set JAVA_HOME.")
    return java, sorted(Path(_find_spark_home(), "jars").glob("*.jar"))


def plugin_jar(java: str, spark_jars: Sequence[Path], must_last: bool = False) -> Path:
    """The cached jar for this Spark and this source, compiled first if there is none."""
    filter_jar = jvm.jar_bytes()
    if filter_jar is None:
        raise LbfError(
            "lbf-spark was installed without javac: install a JDK, then lbf-spark again."
        )
    sources, names = jvm.plugin_sources(), " ".join(sorted(jvm.pure_functions()))
    defaults = "".join(f"{name}={each.default}\n" for name, each in PROPERTIES.items())
    inputs = _java_release(java), _spark_build(spark_jars), sources, names, defaults
    digest = hashlib.sha256(repr(inputs).encode() + filter_jar).hexdigest()
    jar = _cache(must_last) / f"lbf-plugin-{digest[:20]}.jar"
    if not zipfile.is_zipfile(jar):
        log.info("Compiling the plugin for this Spark, once, to %s.", jar)
        with (
            _scratch(jar.parent) as folder,
            Progress().step("compiling the plugin, once for this Spark"),
        ):
            work = Path(folder)
            with zipfile.ZipFile(io.BytesIO(filter_jar)) as classes:
                classes.extractall(work / "classes")
            (work / "classes/lbfspark" / jvm.PURE_FUNCTIONS).write_text(names)
            (work / "classes/lbfspark/defaults.properties").write_text(defaults)
            _compile(java, spark_jars, sources, work)
            # Racing processes write the same bytes, and each moves a whole file into place.
            os.replace(_packed(work / "classes", work / jar.name), jar)
    return jar


def _spark_build(jars: Sequence[Path]) -> list[str]:
    """By content, since two vendors' builds can have the same names and other signatures."""
    digests = set()
    for jar in jars:
        if _COMPILED_AGAINST.search(jar.name) and jar.is_file():
            with jar.open("rb") as file:
                digest = hashlib.sha256()
                while block := file.read(1 << 20):
                    digest.update(block)
            digests.add(digest.hexdigest())
    return sorted(digests)


def _java_release(java: str) -> str:
    """Code that was compiled on a newer Java can call methods that an older one lacks."""
    try:
        release = (Path(java).resolve().parents[1] / "release").read_text(errors="replace")
    except OSError:
        return ""
    found = re.search(r'^JAVA_VERSION="(\d+)', release, re.MULTILINE)
    return found[1] if found else ""


def _cache(must_last: bool) -> Path:
    """Whoever can write here can run code in the driver, so only this user may."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get(CACHE_VARIABLE) or Path(base, "lbf-spark")).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        # A YARN container, for one, has no home.
        if not (must_last or os.environ.get(CACHE_VARIABLE)):
            return Path(_cache_of_this_process().name)
        raise LbfError(f"Can't make the cache {folder} ({error.strerror}): {_CURE}.") from None
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise LbfError(f"Others can write the cache {folder}: {_CURE}.")
    return folder


@cache
def _cache_of_this_process() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="lbf-spark-")


def _scratch(folder: Path) -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(dir=folder)
    except OSError as error:
        raise LbfError(f"Can't write the cache {folder} ({error.strerror}): {_CURE}.") from None


def _compile(java: str, jars: Sequence[Path], sources: Mapping[str, bytes], work: Path) -> None:
    compiler = [jar for jar in jars if "scala" in jar.name]
    if not any("scala-compiler" in jar.name for jar in compiler):
        raise LbfError(
            "This Spark has no scala-compiler jar: run `lbf-spark jar` beside a full Spark of the "
            "same version, and load that jar with spark.sql.extensions=lbfspark.Extension."
        )
    for name, text in sources.items():
        (work / name).parent.mkdir(parents=True, exist_ok=True)
        (work / name).write_bytes(text)
    path = os.pathsep.join(["classes", *(jar.absolute().as_posix() for jar in jars)])
    arguments = ["-nowarn", "-encoding", "UTF-8", "-d", "classes", "-cp", f'"{path}"', *sources]
    (work / "arguments").write_text("\n".join(arguments))  # Too long for some command lines
    compiler_path = os.pathsep.join(str(jar.absolute()) for jar in compiler)
    quick = ["-Xss8m", "-Xmx1g", "-XX:TieredStopAtLevel=1"]
    command = [java, *quick, "-cp", compiler_path, "scala.tools.nsc.Main", "@arguments"]
    done = subprocess.run(command, cwd=work, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise LbfError(
            "The plugin doesn't compile against this Spark: use Spark 3.5 to 4.3, or upgrade "
            f"lbf-spark. The compiler said:\n{(done.stdout + done.stderr)[:4000]}"
        )


def _packed(classes: Path, target: Path) -> Path:
    with zipfile.ZipFile(target, "w") as jar:
        for file in sorted(filter(Path.is_file, classes.rglob("*"))):
            entry = zipfile.ZipInfo(file.relative_to(classes).as_posix())
            jar.writestr(entry, file.read_bytes(), zipfile.ZIP_DEFLATED)
    return target
