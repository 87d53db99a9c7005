"""Following a reason's cure makes the filter or the skip appear.

A case is named after its reason. It yields a query that meets the reason, and then the cured one.
"""

import re
from types import SimpleNamespace

import pytest
from pyspark.sql import functions as F
from support import REFERENCE, ROOT, saved

import lbf_spark as lbf

pytestmark = [pytest.mark.classic, pytest.mark.usefixtures("patient")]
BROADCAST, THRESHOLD = "spark.sql.autoBroadcastJoinThreshold", "spark.lbf.threshold."
JOIN = "SELECT big.* FROM big JOIN few USING (k)"
HINTED = JOIN.replace("SELECT", "SELECT /*+ LBF(few) */")
UNFORCED, FORCED = {"spark.lbf.force": False}, {"spark.lbf.force": True}
CASES = {}


def case(words, must="filter"):
    """`words` are in the reason. The cured query `must` filter rows, skip, or use a file."""
    return lambda function: CASES.setdefault(function.__name__, (function, words, must))


def by_setting(name, words, before, after, text=JOIN, must="filter"):
    def steps(at):
        for settings in (before, after):
            at.set(settings)
            yield text

    CASES[name] = (steps, words, must)


def by_query(name, words, before, after, settings=None, must="filter"):
    def steps(at):
        at.set(settings or {})
        yield from (before, after)

    CASES[name] = (steps, words, must)


by_query(
    "NotIn",
    "NOT IN must",
    "SELECT * FROM few WHERE k NOT IN (SELECT k FROM big)",
    "SELECT * FROM few WHERE NOT EXISTS (SELECT 1 FROM big WHERE big.k = few.k)",
)
by_query(
    "KeyMayFail",
    "could fail on a row",
    "SELECT big.* FROM big JOIN (SELECT /*+ BROADCAST */ * FROM few) f ON big.k * 2 = f.k",
    JOIN,
    UNFORCED | {THRESHOLD + "large_probe_rows": 0},
)
RANGE = "SELECT {} big.* FROM big JOIN few ON big.k BETWEEN few.k AND few.k + 1"
by_query("NoExchange", "cartesian", RANGE.format(""), RANGE.format("/*+ BROADCAST(few) */"))
by_setting(
    "NeedsAdaptiveExecution",
    "only with spark.sql.adaptive",
    {"spark.sql.adaptive.enabled": False},
    {"spark.sql.adaptive.enabled": True},
    "SELECT /*+ LBF(few) */ * FROM few LEFT JOIN (SELECT /*+ BROADCAST(big) */ big.k "
    "FROM range(50) r JOIN big ON r.id = big.v) USING (k)",
)
by_setting("TooFewRows", "too few to repay", UNFORCED, FORCED)
by_setting(
    "BuildSideLarger",
    "the other side has more",
    UNFORCED,
    FORCED,
    "SELECT * FROM big LEFT JOIN (SELECT id * 999 k FROM range(99)) USING (k)",
)
by_setting(
    "MostRowsMatch",
    "expected to lack a partner",
    UNFORCED | {THRESHOLD + "stage_gap_nanos": 10**6},
    FORCED,
    "SELECT * FROM range(9000) a JOIN range(100, 8000) b USING (id)",
)
by_setting(
    "RunsNatively",
    "natively",
    UNFORCED | {"spark.databricks.clusterUsageTags.runtimeEngine": "PHOTON"},
    FORCED,
)
GROWN = """SELECT {} v FROM big JOIN (SELECT k, explode(sequence(1, 2)) FROM
    (SELECT /*+ MERGE(few) */ k FROM range(99) r(k) SEMI JOIN few USING (k))) g USING (k)"""
by_query(
    "SideUnderestimated",
    "may grow after a shuffle",
    GROWN.format(""),
    GROWN.format("/*+ BROADCAST(g) */"),
    {BROADCAST: "5k"},
)
by_setting(
    "OverMemoryLimit",
    "memory_limit",
    {"spark.lbf.memory_limit": 1},
    {"spark.lbf.memory_limit": "1m"},
)
by_query(
    "MoreKeysThanRows",
    "more keys than its probe",
    JOIN,
    HINTED,
    UNFORCED | {THRESHOLD + "keys_per_probe_row": 0, THRESHOLD + "large_probe_rows": 0},
)
SLOW = """SELECT {} * FROM (SELECT k, count(*) FROM big GROUP BY k) JOIN (SELECT id k FROM
    range(0, 2, 1, 1) WHERE reflect('java.lang.Thread', 'sleep', 400 + id) = 'null') slow
    USING (k)"""
by_query(
    "WaitedLongEnough",
    "waiting longer",
    SLOW.format(""),
    SLOW.format("/*+ LBF(slow) */"),
    UNFORCED | {THRESHOLD + "least_wait_nanos": 0, THRESHOLD + "large_probe_rows": 0},
)
# That threshold follows the driver's memory.
LITTLE_MEMORY, MORE_MEMORY = ({THRESHOLD + "keys_on_driver": keys} for keys in (1, 10**6))
by_setting("BroadcastTooLarge", "has room for", LITTLE_MEMORY | {BROADCAST: "5k"}, MORE_MEMORY)
for name, words, setting, broken, cured in [
    ("SkippingOff", "skip is false", "spark.lbf.skip", False, True),
    ("UntestedSpark", "is tested up to", THRESHOLD + "assumed_spark", "9.0.0", "3.5.0"),
    ("ReaderSetting", "is read with", "spark.sql.parquet.filterPushdown", False, True),
]:
    by_setting(name, words, {setting: broken}, {setting: cured}, must="skip")
by_query(
    "ComputedKey",
    "key is computed",
    "SELECT * FROM big JOIN few ON big.k % 99999 = few.k",
    JOIN,
    must="skip",
)
by_query("UncomparedType", "has the type double", JOIN.replace("(k)", "(d)"), JOIN, must="skip")


@case("keeps no statistics", must="skip")
def NoStatistics(at):
    at.spark.table("big").write.json(str(at.folder / "json"))
    yield at.spark.read.json(str(at.folder / "json")).join(at.spark.table("few"), "k")
    yield JOIN


@case("`observe` reports")
def Observed(at):
    big, few = at.spark.table("big"), at.spark.table("few")
    yield big.observe("before", F.count("*")).join(few, "k")
    yield big.join(few, "k").observe("after", F.count("*"))


@case("A filter needs all of")
def BuildSideMayFail(at):
    totals = at.spark.table("few").groupBy("k").agg((1 / F.count("*")).alias("share"))
    yield at.spark.table("big").join(totals, "k", "right")
    yield at.spark.table("big").join(totals.localCheckpoint(), "k", "right")


@case("cached while the plugin was off")
def CachedWhileOff(at):
    for is_on in (False, True):
        at.set({"spark.lbf.enabled": is_on})
        cached = at.spark.sql(JOIN).cache()
        at.set({"spark.lbf.enabled": True})
        yield cached.select("*")
        cached.unpersist()


def store(at, on):
    lbf.build(at.spark.table("few"), on, secret=REFERENCE).save(at.filters / "few.lbf")


@case("more key columns", must="stored filter")
def FewerKeyColumns(at):
    for on in (["k"], ["k", "s"]):
        store(at, on)
        yield HINTED.replace("(k)", "(k, s)")


@case("is now read with another", must="stored filter")
def ReadDifferently(at):
    store(at, "k")
    at.set({"spark.sql.parquet.enableVectorizedReader": False})
    yield HINTED
    store(at, "k")
    yield HINTED


@case("stored filter lacks", must="stored filter")
def StoredFilterLacksKey(at):
    source = lbf.build(at.spark.table("few"), "k")._structure.promises.source
    lacking = lbf.from_keys({"k": [-1]}, secret=REFERENCE)
    lacking._changed_to(lacking._structure.with_source(source)).save(at.filters / "few.lbf")
    yield HINTED
    store(at, "k")
    yield HINTED


def index(at, on="s", **options):
    return lbf.index(at.spark.table("big"), on, at.filters, **{"secret": REFERENCE} | options)


LISTED, BY_TEXT = "SELECT * FROM big WHERE s = 's7'", JOIN.replace("(k)", "(s)")


@case("is not used", must="index")
def IndexUnreadable(at):
    index(at)
    for part in at.filters.glob("*/*.part"):
        part.write_bytes(b"x" * part.stat().st_size)
    yield LISTED
    index(at)
    yield LISTED


@case("another secret", must="index")
def IndexOfAnotherSecret(at):
    (at.folder / "secret").write_text("another" * 9)
    index(at, secret=f"file:{at.folder}/secret")
    yield LISTED
    at.set({"spark.lbf.secret": f"{REFERENCE},file:{at.folder}/secret"})
    yield LISTED


@case("is now read with another", must="index")
def ColumnReadDifferently(at):
    index(at)
    at.set({"spark.sql.parquet.enableVectorizedReader": False})
    yield LISTED
    index(at)
    yield LISTED


@case("no values of s", must="index")
def NoKeysToLookUp(at):
    index(at)
    yield from (LISTED.replace("s =", "trim(s) ="), LISTED)


@case("too many combinations", must="index")
def TooManyCombinations(at):
    index(at, ["k", "v"])
    numbers = tuple(range(100))
    yield f"SELECT * FROM big WHERE k IN {numbers} AND v IN {numbers}"
    yield "SELECT * FROM big JOIN (SELECT id k, id % 50 v FROM range(100)) USING (k, v)"


@case("as many keys as the driver", must="index")
def TooManyKeysToTestRows(at):
    index(at)
    for settings in (LITTLE_MEMORY, MORE_MEMORY):
        at.set(settings)
        yield "SELECT * FROM (SELECT s, count(*) FROM big GROUP BY s) RIGHT JOIN few USING (s)"


@case("the other side has more rows", must="index")
def MoreKeysThanIndexed(at):
    index(at)
    for settings in (UNFORCED | {THRESHOLD + "small_build_rows": 1}, FORCED):
        at.set(settings)
        yield "SELECT * FROM big RIGHT JOIN (SELECT 's' || id % 2 s FROM range(99999)) USING (s)"


@pytest.fixture(scope="module")
def tables(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cures")
    rows = spark.range(0, 8000, 1, 4).selectExpr("id k", "'s' || id s", "id / 1 d", "id % 50 v")
    saved(rows, folder / "big").createOrReplaceTempView("big")
    saved(rows.where("k < 9").coalesce(1), folder / "few").createOrReplaceTempView("few")


def has_gained(explained, must):
    working = [each for each in explained.filters if each.kind and not each.code]
    return {
        "filter": any(each.files_skipped or each.kept < each.tested for each in working),
        "skip": any(each.files_skipped for each in working),
        "stored filter": any(each.kind == "stored" for each in working),
        "index": any(each.files_skipped for each in explained.indexes),
    }[must]


@pytest.mark.usefixtures("tables")
@pytest.mark.parametrize("name", CASES)
def test_the_cure_works(spark, conf, enable, tmp_path, name):
    steps, words, must = CASES[name]
    at = SimpleNamespace(spark=spark, set=conf, folder=tmp_path, filters=tmp_path / "filters")
    at.filters.mkdir()
    enable()
    conf(FORCED | {"spark.lbf.filters": str(at.filters), "spark.lbf.secret": REFERENCE})
    outcomes = []
    for query in steps(at):
        frame = spark.sql(query) if isinstance(query, str) else query
        frame.collect()
        outcomes.append(lbf.explain(frame))
    before, after = outcomes
    assert words in str(before)
    assert (words in str(after), has_gained(after, must)) == (False, True), str(after)


def test_every_cure_has_a_case():
    """A cure is a reason's last argument, and is a sentence that tells the user to do something."""
    text = "".join(file.read_text() for file in (ROOT / "lbf_spark/jvm/plugin/reasons").iterdir())
    reasons = re.findall(r"case class (\w+)\((.*?)(?=\n\n|\Z)", text, re.S)
    cure = re.compile(r'["\w)],\s+(Cures\.Force|"([A-Z]|un|ob)[^"]*\.")\s*\)')
    with_cures = {name for name, rest in reasons if cure.search(rest)}
    # That one needs Iceberg, and is in formats/test_table_limits.py.
    assert with_cures - {"StoragePartitionedJoin"} == set(CASES)
