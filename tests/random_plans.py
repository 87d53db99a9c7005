"""Random cases for the plugin's default mode: a query, its settings, and what befalls it.

Thresholds are scaled down, so that a few hundred rows reach the paths meant for millions. A seed
picks a theme, which steers toward one path or hazard, and leaves the rest to chance.
"""

import random
import re
from dataclasses import dataclass, field

from endings import ENDINGS
from random_sql import USED_TWICE, Writer, predicate

ADAPTIVE = "spark.sql.adaptive.enabled"
BROADCAST = "spark.sql.autoBroadcastJoinThreshold"
MEASURED_BROADCAST = "spark.sql.adaptive.autoBroadcastJoinThreshold"
BROADCAST_THRESHOLDS = BROADCAST, MEASURED_BROADCAST
THRESHOLD = "spark.lbf.threshold."


@dataclass
class Case:
    text: str
    settings: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    take: int | None = None
    ending: str | None = None
    cached: str | None = None  # A query to cache first
    uses_stored: bool = False
    uses_indexes: bool = False
    may_fail: bool = False
    asks_for_more_work: bool = False
    mishap: str | None = None

    @property
    def can_run_again(self):
        """Whether a second `collect` must give the rows of the first action."""
        is_fixed = not (self.may_fail or self.take or "randomUUID" in self.text)
        return is_fixed and "write" not in self.ending

    @property
    def plain_text(self):
        return re.sub(r"/\*\+ (NO_)?LBF[^*]*\*/", "", self.text)


def case(seed, themes=None):
    dice, themes = random.Random(seed), themes or THEMES
    made = themes[seed % len(themes)](dice)
    generates_code = dice.random() < 0.5
    made.settings = {
        ADAPTIVE: dice.random() < 0.7,
        BROADCAST: dice.choice(["-1", "-1", "2kB", "10MB"]),
        "spark.sql.ansi.enabled": True,
        "spark.sql.shuffle.partitions": dice.choice([1, 2, 2, 3]),
        "spark.sql.exchange.reuse": dice.random() < 0.9,
        "spark.sql.codegen.wholeStage": generates_code,
        "spark.sql.codegen.factoryMode": "FALLBACK" if generates_code else "NO_CODEGEN",
        THRESHOLD + "stage_gap_nanos": 0,
        THRESHOLD + "rows_per_window": dice.choice([4, 32, 4096]),
        THRESHOLD + "keys_per_message": dice.choice([5, 50, 32768]),
        THRESHOLD + "keys_on_driver": dice.choice([10, 10**6, 10**6, 10**6]),
        THRESHOLD + "keys_per_probe_row": dice.choice([0.2, 4, 4, 100]),
        THRESHOLD + "least_wait_nanos": dice.choice([0, 10**9]),
        THRESHOLD + "large_probe_rows": dice.choice([0, 10**6]),
        THRESHOLD + "idle_share": dice.choice([0, 0.02, 10**6]),
    } | made.settings
    if "randomUUID" in made.text:  # Spark itself relies on reuse there.
        made.settings["spark.sql.exchange.reuse"] = True
    is_plain = made.take or made.may_fail or dice.random() < 0.4
    made.ending = made.ending or ("collect" if is_plain else dice.choice(list(ENDINGS)))
    made.mishap = made.mishap or dice.choice([None] * 9 + ["lost shuffle", "rerun", "cancel"])
    return made


def any_query(dice):
    return Writer(dice).join(dice.choice([1, 1, 2, 2, 2, 3]))


def big_with(dice, build, hint=""):
    """A join in which `in_order` is the natural probe side."""
    key, kind = dice.choice("aas"), dice.choice(["", "", "SEMI", "RIGHT"])
    return f"SELECT {hint} l.* FROM in_order l {kind} JOIN {build} r ON l.{key} = r.{key}"


def narrowed(dice, table="t1"):
    return f"(SELECT * FROM {table} WHERE {predicate(dice)})"


def anything(dice):
    return Case(any_query(dice))


def forced(dice):
    return Case(any_query(dice), options={"force": True})


def taken(dice):
    return Case(any_query(dice), take=dice.choice([1, 3, 50]))


def stored(dice, tables=("t1", "t2")):
    build = dice.choice(tables)
    text = big_with(dice, dice.choice([build, build, build, narrowed(dice, build)]))
    settings = {BROADCAST: "-1", THRESHOLD + "least_wait_nanos": 10**11}
    return Case(text if dice.random() < 0.85 else any_query(dice), settings, uses_stored=True)


def stored_wrongly(dice):
    """The filter of `replaced` is stale, and of an old format that can't tell."""
    return stored(dice, ["replaced"])


def cached(dice):
    part = Writer(dice).join(1)
    hint = dice.choice(["", "/*+ LBF(r) */", "/*+ LBF(l) */", "/*+ NO_LBF */"])
    # Any other join could multiply the part's rows past the driver's memory.
    text = f"SELECT {hint} l.* FROM in_order l SEMI JOIN ({part}) r USING ({dice.choice('aas')})"
    return Case(text, cached=part)


def made_on_executors(dice):
    settings = {BROADCAST: "-1", THRESHOLD + "keys_on_driver": 3}
    settings |= {THRESHOLD + "keys_per_probe_row": 100, THRESHOLD + "idle_share": 10**6}
    settings[THRESHOLD + "least_wait_nanos"] = 10**11
    return Case(big_with(dice, narrowed(dice)), settings, mishap="lost shuffle")


def given_up(dice):
    text = big_with(dice, narrowed(dice))
    if dice.random() < 0.5:
        return Case(text, {BROADCAST: "-1"}, {"memory_limit": "8"})
    return Case(text, {BROADCAST: "-1", THRESHOLD + "keys_per_probe_row": 0.001})


def resting(dice):
    settings = {BROADCAST: "-1", THRESHOLD + "rows_per_window": dice.choice([2, 16])}
    return Case(big_with(dice, narrowed(dice, "t0")), settings)


def only_skipping(dice):
    text = f"SELECT l.* FROM in_order l JOIN {narrowed(dice, 't3')} r ON l.s = r.s"
    return Case(text, {BROADCAST: "10kB"})


def late(dice):
    """The build side's one task sleeps, so the probe side starts on the other core."""
    pause = f"reflect('java.lang.Thread', 'sleep', {dice.choice([4, 8, 16])} + id * 0) = 'null'"
    build = f"(SELECT id * 2 a, concat('k', id * 2) s FROM range(0, 40, 1, 1) WHERE {pause})"
    settings = {ADAPTIVE: True, BROADCAST: "-1", "spark.sql.files.minPartitionNum": 6}
    for name in ("idle_share", "large_build_share", "keys_per_message"):
        settings[THRESHOLD + name] = 0
    return Case(big_with(dice, build), settings)


def impatient(dice):
    """The same, where the probe side can't take up a filter that comes late."""
    made = late(dice)
    totals = "(SELECT a, s, count(*) FROM in_order GROUP BY a, s)"
    made.text = made.text.replace("in_order", totals)
    made.settings[THRESHOLD + "least_wait_nanos"] = 0
    return made


def read_in_part(dice):
    """One build side serves two joins, and a limit needs only some rows of one of them."""
    build, key = dice.choice(["grown", "grown", "grown", "t1"]), dice.choice("aaas")

    def numbers(first, count):
        return f"(SELECT id + {first} a, concat('k', id + {first}) s FROM range(0, {count}, 1, 2))"

    matches = f"SELECT t.a FROM {build} JOIN {numbers(0, dice.choice([50, 90]))} t USING ({key})"
    some = f"SELECT count(*) FROM ({matches} LIMIT 2)"
    table = dice.choice([numbers(dice.randrange(500), dice.randrange(20, 40))] * 3 + ["in_order"])
    test = dice.choice([f"a % 9 + 2 IN ({some})"] * 3 + [f"a + 2 >= ({some})"])
    hint = dice.choice(["", f"/*+ LBF({build}) */"])
    text = (
        f"SELECT {hint} l.* FROM (SELECT * FROM {table} WHERE {test}) l JOIN {build} USING ({key})"
    )
    return Case(text, {ADAPTIVE: dice.random() < 0.9, BROADCAST: "2kB"})


def failing(dice):
    """Spark computes the bad row, so the error must be Spark's."""
    bad = dice.choice(
        ["1 div (v - 4)", "int(v || if(v = 4, 'x', ''))", "if(v = 4, raise_error(s), 1)"]
    )
    build = f"(SELECT a + 0 * {bad} AS a, s, v FROM t1 WHERE v < 7)"
    hint = dice.choice(["", "/*+ LBF(r) */"])
    text = f"SELECT {hint} l.v, r.a FROM in_order l JOIN {build} r USING (a)"
    return Case(text, {ADAPTIVE: dice.random() < 0.4}, may_fail=True)


def never_computed(dice):
    """Spark never computes the bad row, so neither may the plugin."""
    totals = "(SELECT /*+ REPARTITION(8, id) */ id FROM range(70)) GROUP BY id"
    ratio = "if(pmod(hash(id), 8) > 5, 1 div (count(*) - 1), 0)"
    build = f"(SELECT id AS a, {ratio} AS ratio FROM {totals})"
    hint = dice.choice(["", "/*+ LBF(r) */"])
    probe, take = dice.choice([("in_order", 1), ("(SELECT * FROM in_order WHERE a * 2 = 3)", None)])
    lazily = Case(
        f"SELECT {hint} l.v, ratio FROM {probe} l JOIN {build} r USING (a)",
        {BROADCAST: "-1", "spark.sql.codegen.wholeStage": True},
        take=take,
        ending="collect",
    )
    bad_key = Case(
        f"SELECT {hint} l.v FROM in_order l JOIN (SELECT /*+ BROADCAST */ * FROM emptied) r "
        "ON bigint(l.s) = r.a",
        {"spark.sql.codegen.wholeStage": True, "spark.sql.constraintPropagation.enabled": False},
    )
    return dice.choice([lazily, lazily, bad_key])


def replanned(dice):
    """Without the join, a step above it would need a shuffle, so Spark rejects the new plan."""
    build = dice.choice(["emptied", "emptied", "no_files", "shrunk", narrowed(dice)])
    test = "l.v + r.v = 3 OR EXISTS (SELECT 1 FROM t2 WHERE t2.a = l.a)"
    hint = dice.choice(["", "/*+ LBF(r) */"])
    text = f"SELECT {hint} l.* FROM in_buckets l JOIN {build} r ON l.a = r.a WHERE {test}"
    return Case(text, {ADAPTIVE: True, BROADCAST: "-1"})


def hinted_once(dice):
    """Two equal joins, of which hints steer only one. They can then share no shuffle."""
    small = narrowed(dice, "t3")
    join = f"SELECT {{}} l.* FROM in_order l JOIN t1 m USING (a) JOIN {small} r USING (a)"
    hints = dice.sample(["", "/*+ LBF(m, r) */", "/*+ LBF(l) */"], 2)
    settings = {BROADCAST: "-1", THRESHOLD + "stage_gap_nanos": dice.choice([0, 10**9])}
    return Case(" UNION ALL ".join(map(join.format, hints)), settings, asks_for_more_work=True)


def shared_below(dice):
    """Two joins stand on one lower join, and adaptive execution may broadcast any of them."""
    kind = dice.choice(["", "", "LEFT", "SEMI"])
    step = dice.choice(["in_order", "in_order", "(SELECT /*+ REPARTITION(a) */ * FROM in_order)"])
    lower = f"(SELECT l.* FROM {step} l {kind} JOIN {narrowed(dice)} m ON l.a = m.a)"
    uppers = [big_with(dice, narrowed(dice, "t3")).replace("in_order", lower) for _ in range(2)]
    settings = {MEASURED_BROADCAST: dice.choice(["-1", "1MB"])}
    return Case(" UNION ALL ".join(uppers), settings, {"force": dice.random() < 0.5})


def shuffle_dropped(dice):
    """Once the steps' own shuffles have run, Spark may broadcast or stream the build side."""

    def step(table):
        return dice.choice(
            [
                f"(SELECT a, s, max(v) v FROM {table} GROUP BY a, s)",
                f"(SELECT a, s, max(v) OVER (PARTITION BY s) v FROM {table})",
                f"(SELECT /*+ REPARTITION(2, v) */ a, s, v FROM {table})",
            ]
        )

    def widened(rows):
        more = dice.choice(["0", "0", "explode(array(1, 2))", "repeat(s, 3)"])
        return f"(SELECT *, {more} more FROM {rows})"

    probe = dice.choice(["in_order", widened(step("in_order"))])
    hint = dice.choice(["", "/*+ LBF(r) */", "/*+ LBF(l) */"])
    text = big_with(dice, widened(step(narrowed(dice))), hint).replace("in_order", probe)
    text = text.replace("l.*", dice.choice(["l.*", "*"]))
    return Case(text, {ADAPTIVE: True, BROADCAST: dice.choice(["1kB", "2kB", "4kB"])})


PATIENT = {ADAPTIVE: True, THRESHOLD + "least_wait_nanos": 10**11, THRESHOLD + "idle_share": 10**6}


def becomes_a_broadcast(dice):
    """The build side turns out small while the probe side waits, so its shuffle could go."""
    table = dice.choice(["in_order", "keys_last", "t0"])
    probe = dice.choice(
        [
            f"(SELECT a, b, s, counted(v) v FROM {table})",
            f"(SELECT a, b, s, counted(v) v FROM {table})",
            f"(SELECT * FROM {table} UNION ALL SELECT * FROM keys_last)",
            f"(SELECT a, b, s, counted(v) v FROM {table} ANTI JOIN emptied USING (b))",
            "(SELECT id a, 1 b, concat('k', id) s, counted(id) v FROM range(0, 3000, 1, 4))",
            f"(SELECT /*+ BROADCAST(m) */ l.* FROM {table} l LEFT JOIN t3 m ON l.b = m.v)",
        ]
    )
    text = big_with(dice, narrowed(dice, dice.choice(["t1", "t2"]))).replace("in_order", probe)
    settings = PATIENT | {BROADCAST: "-1", MEASURED_BROADCAST: "8kB"}
    return Case(text, settings, ending=dice.choice(list(ENDINGS)))


def used_twice(dice):
    """Spark copies the clause, filter and all, with new ids for its columns."""
    join = big_with(dice, narrowed(dice)).replace("in_order", "keys_last")
    return Case(USED_TWICE.format(f"({join})"), {BROADCAST: dice.choice(["-1", "4kB"])})


def exploded(dice):
    """A filter shrinks a shuffle, from which Spark could estimate a side that is far larger."""
    few = f"(SELECT * FROM t3 WHERE v = {dice.randrange(3, 9)})"
    rows = dice.choice(["in_order", "(SELECT DISTINCT a, v FROM in_order)"])
    inner = f"SELECT /*+ MERGE(m) */ a FROM {rows} SEMI JOIN {few} m USING (a)"
    side = f"(SELECT a, explode(sequence(0, 200)) v FROM ({inner}))"
    text = f"SELECT l.* FROM keys_last l {dice.choice(['', 'SEMI'])} JOIN {side} r USING (a, v)"
    return Case(text, PATIENT | {BROADCAST: "1500", THRESHOLD + "keys_per_probe_row": 100})


def nothing_matches(dice):
    """Every file is skipped, or every row dropped."""
    text = big_with(dice, "(SELECT a + 900 a, s || 'x' s FROM t3)").replace("RIGHT", "")
    return Case(text, PATIENT, ending=dice.choice(["rdd", "rdd", "write"]))


def on_a_range(dice):
    table = dice.choice(["in_order", "in_days", "nested", "keys_last"])
    few = f"(SELECT * FROM t3 WHERE v = {dice.randrange(9)})"
    on = dice.choice(
        [
            "l.a BETWEEN r.a AND r.a + r.b",
            "l.a > r.a + 40",
            "l.a <= r.b",
            "l.s = r.s AND l.a BETWEEN r.b AND r.a",
        ]
    )
    first, kind, second = dice.choice(
        [(f"{table} l", how, f"{few} r") for how in ("", "", "SEMI", "RIGHT")]
        + [(f"{few} r", how, f"{table} l") for how in ("LEFT", "ANTI")]
    )
    text = f"SELECT * FROM {first} {kind} JOIN {second} ON {on}"
    return Case(text, {BROADCAST: dice.choice(["4kB", "10MB"]), THRESHOLD + "large_probe_rows": 0})


def deduplicated(dice):
    key, table = dice.choice("as"), dice.choice(["in_order", "in_days", "nested"])
    numbered = (
        f"SELECT *, row_number() OVER (PARTITION BY {key} ORDER BY v, b, a, s) n FROM {table}"
    )
    latest = f"(SELECT a, b, s, v FROM ({numbered}) WHERE n = 1)"
    return Case(big_with(dice, narrowed(dice, "t3")).replace("in_order", latest))


THEMES = [
    *(on_a_range, deduplicated),
    *(anything, read_in_part, forced, stored, stored_wrongly, made_on_executors, taken, given_up),
    *(anything, late, cached, resting, replanned, failing, hinted_once, only_skipping),
    *(shuffle_dropped, never_computed, shared_below, impatient),
    *(becomes_a_broadcast, used_twice, exploded, nothing_matches, becomes_a_broadcast),
]


def indexed(theme):
    """The same theme, on tables that have indexes. Most of `in_order`'s files can be skipped."""

    def made(dice):
        plain = theme(dice)
        plain.text = re.sub(r"FROM t0\b(?! TABLESAMPLE)", "FROM in_order", plain.text)
        plain.uses_indexes = True
        return plain

    return made


def looked_up(dice):
    """Any query, with lists of keys for predicates."""
    lists = ["a IN (1, 30, NULL)", "s = 'k7'", "a <=> 14 AND b IN (1, 2)", "(s = 'k1' OR s = 'x')"]
    text = re.sub(
        r"FROM t[01]\b(?! TABLESAMPLE)",
        lambda _: f"FROM (SELECT * FROM in_order WHERE {dice.choice(lists)})",
        dice.choice([any_query(dice), big_with(dice, narrowed(dice))]),
    )
    return Case(text)


def below_a_step(dice):
    """Part of a key's rows would divide by zero."""
    key = dice.choice("as")
    step = dice.choice(
        [
            f"(SELECT {key}, 1 div (count(*) div 40) v FROM in_order GROUP BY {key})",
            f"(SELECT {key}, 1 div (count(*) OVER (PARTITION BY {key}) div 40) v FROM in_order)",
        ]
    )
    equals = dice.choice(["=", "<=>"])
    return Case(
        f"SELECT l.* FROM {step} l JOIN {narrowed(dice, 't3')} r ON l.{key} {equals} r.{key}"
    )


def few_keys_on_executors(dice):
    made = made_on_executors(dice)
    made.text = big_with(dice, "t3")
    return made


INDEXED_THEMES = [
    indexed(theme)
    for theme in (
        *(looked_up, few_keys_on_executors, forced, below_a_step, only_skipping, read_in_part),
        *(anything, late, cached, replanned, hinted_once, failing, never_computed, taken),
    )
]
