"""The Java probe: its sources, and the jar that the wheel's build compiles from them."""

from importlib import resources


def jar_bytes() -> bytes | None:
    """None where the package was built without javac."""
    jar = resources.files(__name__) / "probe.jar"
    return jar.read_bytes() if jar.is_file() else None
