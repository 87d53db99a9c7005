import ast
import sys

import pytest
from support import ROOT, succeed

import lbf_spark as lbf

LAYERS = {
    "errors": 0,
    "secret": 1,
    "jvm": 1,
    "filter": 2,
    "spark": 3,
    "audit": 3,
    "api": 4,
    "cli": 5,
}
MODULES = [
    path for path in (ROOT / "lbf_spark").rglob("*.py") if path != ROOT / "lbf_spark/__init__.py"
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    assert len(MODULES) > 40
    for path in MODULES:
        own = path.relative_to(ROOT / "lbf_spark").with_suffix("").parts[0]
        for package, part, *_ in (f"{name}.".split(".") for name in imported(path)):
            if package == "lbf_spark":
                assert part == own or LAYERS[part] < LAYERS[own], (path, part)
            assert package != "pyspark" or own in ("spark", "api"), path


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import lbf_spark; lbf_spark.from_keys([1])", "pyspark"),
        ("import lbf_spark.spark.worker", "sklearn"),
    ],
)
def test_heavy_packages_load_only_where_needed(code, absent):
    assert (
        succeed(
            sys.executable, "-c", f"{code}; import sys; print({absent!r} in sys.modules)"
        ).stdout
        == "False\n"
    )


def test_each_public_name_has_an_example():
    methods = [getattr(lbf.Filter, name) for name in vars(lbf.Filter) if not name.startswith("_")]
    for item in [getattr(lbf, name) for name in lbf.__all__] + methods:
        assert ">>>" in item.__doc__, item
