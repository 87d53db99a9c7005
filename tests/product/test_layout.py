import ast
import re
import sys

import pytest
from support import ROOT, short_names, succeed, takes_in

# Within each package, a part may import only from rows above its own. In `filter`, the files that
# are not named here tie the folders together, and come last.
LAYERS = {
    "": [
        "errors version",
        "secret jvm",
        "options",
        "filter",
        "display",
        "results",
        "spark audit eventlog",
        "plugin",
        "built comparing",
        "indexes",
        "api",
        "cli",
    ],
    "spark": ["runtimes", "session", "frames", "shipping"],
    "built": ["building probe", "parquet sources", "joining"],
    "filter": ["arrays reader", "prf keys", "keyring backups exact", "options", "learning"],
}
# Each folder may import only from those before it.
JVM_LAYERS = {
    "filter/lbfspark": "common crypto model tables file spark",
    "plugin": "reasons shims filters indexes gathering graph report skipping formats execution "
    "stored planning",
}
WITHOUT_SPARK = ("secret", "options", "filter", "display", "results", "audit", "eventlog")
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
        if package in LAYERS and mine and theirs and mine[0] != theirs[0]:
            ranks = {part: i for i, row in enumerate(LAYERS[package]) for part in row.split()}
            if package == "filter" and mine[0] not in ranks:
                return True
            return ranks.get(theirs[0], len(ranks)) < ranks[mine[0]]
    return True


def test_imports_point_one_way():
    assert len(MODULES) > 40
    assert not may_import(["built", "building"], ["built", "probe"])
    assert not may_import(["filter", "learning"], ["filter", "fileformat"])
    for path in MODULES:
        own = path.relative_to(ROOT / "lbf_spark").with_suffix("").parts
        for package, *other in (name.split(".") for name in imported(path)):
            assert package != "lbf_spark" or may_import(own, other), (path, other)
            assert package != "pyspark" or own[0] not in WITHOUT_SPARK, path


@pytest.mark.parametrize(("folder", "order"), JVM_LAYERS.items())
def test_jvm_imports_point_one_way(folder, order):
    root, layers = ROOT / "lbf_spark/jvm" / folder, order.split()
    assert {each.name for each in root.iterdir() if each.is_dir()} == set(layers)
    package, seen = "lbfspark.plugin" if folder == "plugin" else "lbfspark", 0
    for at, layer in enumerate(layers):
        for file in (root / layer).iterdir():
            used = set(re.findall(rf"(?<!package ){package}\.(\w+)", file.read_text()))
            assert used <= set(layers[: at + 1]), file
            seen += len(used)
    assert seen > len(layers)


def test_the_command_line_reaches_into_no_private_name():
    for path in (ROOT / "lbf_spark/cli").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                assert getattr(node.value, "id", "") == "self", (path, node.attr)


def test_every_test_file_is_collected():
    """pytest skips folders with some names, such as `build`, without a word."""
    listing = succeed(
        sys.executable,
        "-m",
        "pytest",
        "--collect-only",
        "-m",
        "server or not server",
        "-qrs",  # A file that skips itself for want of a package is named too.
        cwd=ROOT,
    )
    collected = set(re.findall(r"tests/\S+?\.py", listing.stdout))
    written = [
        file
        for file in (ROOT / "tests").rglob("*.py")
        if re.search("^def test_", file.read_text(), re.M)
    ]
    assert len(written) > 30
    assert {file.relative_to(ROOT).as_posix() for file in written} <= collected


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import lbf_spark; lbf_spark.from_keys([1])", "pyspark"),
        ("import lbf_spark.built.probe.worker, lbf_spark.built.building.worker", "sklearn"),
    ],
)
def test_heavy_packages_load_only_where_needed(code, absent):
    assert (
        succeed(
            sys.executable, "-c", f"{code}; import sys; print({absent!r} in sys.modules)"
        ).stdout
        == "False\n"
    )


def test_each_line_of_the_short_list_names_a_case():
    listed = succeed(
        sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", "short or server", cwd=ROOT
    )
    cases = listed.stdout.splitlines()
    assert [name for name in short_names() if not any(takes_in(name, case) for case in cases)] == []
