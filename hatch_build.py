"""Compile the Java probe into the wheel. Without javac the wheel is built without it."""

import os
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def find_javac() -> str | None:
    home = os.environ.get("JAVA_HOME")
    javac = (home and shutil.which("javac", path=Path(home, "bin"))) or shutil.which("javac")
    # macOS has a javac on the PATH even with no JDK.
    works = javac and subprocess.run([javac, "-version"], capture_output=True).returncode == 0
    return javac if works else None


def compile_probe(javac: str, jvm: Path) -> None:
    with tempfile.TemporaryDirectory() as classes:
        sources = sorted(map(str, jvm.rglob("*.java")))
        subprocess.run(
            [javac, "--release", "8", "-Xlint:-options", "-d", classes, *sources], check=True
        )
        with zipfile.ZipFile(jvm / "probe.jar", "w") as jar:
            for file in sorted(Path(classes, "lbfspark").rglob("*.class")):
                name = file.relative_to(classes).as_posix()
                jar.writestr(zipfile.ZipInfo(name), file.read_bytes())


class JavaProbeHook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        javac = find_javac()
        if javac is None:
            self.app.display_warning("No javac: lbf-spark will have the pandas engine only.")
            return
        compile_probe(javac, Path(self.root, "lbf_spark", "jvm"))
        build_data["artifacts"].append("/lbf_spark/jvm/probe.jar")
