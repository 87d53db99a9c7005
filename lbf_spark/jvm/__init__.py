"""What runs in the JVM: the Java filter, compiled into the wheel, and the plugin's Scala source."""

from __future__ import annotations

from functools import cache
from importlib import resources
from typing import Any

PURE_FUNCTIONS = "pure-functions.txt"


def jar_bytes() -> bytes | None:
    """None where the package was built without javac."""
    jar = resources.files(__name__) / "probe.jar"
    return jar.read_bytes() if jar.is_file() else None


def plugin_sources() -> dict[str, bytes]:
    def walk(folder: Any, prefix: str) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        for entry in sorted(folder.iterdir(), key=lambda each: each.name):
            if entry.is_dir():
                found |= walk(entry, f"{prefix}{entry.name}/")
            elif entry.name.endswith(".scala"):
                found[prefix + entry.name] = entry.read_bytes()
        return found

    return walk(resources.files(__name__) / "plugin", "")


@cache
def pure_functions() -> frozenset[str]:
    lines = (resources.files(__name__) / PURE_FUNCTIONS).read_text().splitlines()
    return frozenset(name for line in lines if not line.startswith("#") for name in line.split())
