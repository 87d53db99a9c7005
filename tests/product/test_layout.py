import ast
import sys

import pytest
from support import ROOT, succeed

import lbf_spark as lbf

# Within each package, a part may import only from rows above its own. In `filter`, the files that
# are not named here tie the folders together, and come last.
LAYERS = {
    "": ["errors", "secret jvm", "filter", "display", "spark audit", "api", "cli"],
    "spark": ["session", "frames", "shipping", "build probe plugin", "join"],
    "filter": ["arrays reader", "prf keys", "keyring backups exact", "options", "learning"],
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


def may_import(own, other):
    for package, mine, theirs in (("", own, other), (own[0], own[1:], other[1:])):
        if package in LAYERS and mine[0] != theirs[0]:
            ranks = {part: i for i, row in enumerate(LAYERS[package]) for part in row.split()}
            if package == "filter" and mine[0] not in ranks:
                return True
            return ranks.get(theirs[0], len(ranks)) < ranks[mine[0]]
    return True


def test_imports_point_one_way():
    assert len(MODULES) > 40
    assert not may_import(["spark", "build"], ["spark", "probe"])
    assert not may_import(["filter", "learning"], ["filter", "fileformat"])
    for path in MODULES:
        own = path.relative_to(ROOT / "lbf_spark").with_suffix("").parts
        for package, *other in (name.split(".") for name in imported(path)):
            assert package != "lbf_spark" or may_import(own, other), (path, other)
            assert package != "pyspark" or own[0] in ("spark", "api", "cli"), path


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import lbf_spark; lbf_spark.from_keys([1])", "pyspark"),
        ("import lbf_spark.spark.probe.worker, lbf_spark.spark.build.worker", "sklearn"),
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
