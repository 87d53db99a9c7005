"""Random multi-join queries over small tables with NULLs. Every relation has columns a, b, s, v."""

from endings import SINK
from pyspark.sql import functions as F

TABLES = {"t0": (400, 60), "t1": (150, 40), "t2": (40, 70), "t3": (12, 30)}
_ODD_TABLES = [
    *(f"in_{kind}" for kind in ("orc", "csv", "json", "parquet", "buckets", "cache")),
    "t0 TABLESAMPLE (40 PERCENT) REPEATABLE (7)",
    *("in_order", "grown", "shrunk", "emptied", "no_files", "by_key", "keys_last", "in_parts"),
    *("in_days", "nested"),
]
# The others are read by their paths.
_IN_THE_CATALOG = [
    "t0",
    "t2",
    "in_order",
    "in_buckets",
    "in_parts_stored",
    "reversed",
    "by_day",
    SINK,
]
_AS_HIVE_DOES = {
    "t2": "textfile",
    "in_order": "orc",
    "in_parts_stored": "parquet",
    "by_day": "parquet",
}
_HINTS = ["LBF(l)", "LBF(r)", "BROADCAST(r)", "BROADCAST(l)", "MERGE(r)", "SHUFFLE_HASH(l)"]
# Each is guessed wrongly: far too small, too large, not to be empty, or to need a shuffle.
_VIEWS = {
    "grown": "SELECT a, int(a % 12) b, concat('k', a) s, a % 9 v FROM (SELECT DISTINCT "
    "explode(sequence(id, 600, 2)) a FROM range(0, 2, 1, 2) WHERE id % 1 = 0)",
    "shrunk": "SELECT * FROM in_order WHERE pmod(hash(v, a, b), 40) = 0",
    "emptied": "SELECT * FROM t0 WHERE v * 2 = 3",
    "by_key": "SELECT /*+ REPARTITION(5, a) */ * FROM t1",
    "keys_last": "SELECT a, b, s, v FROM reversed",
    "in_parts": "SELECT a, b, s, v FROM in_parts_stored",
    "in_days": "SELECT a, b, s, v FROM by_day",
    "nested": "SELECT p.inner.a, p.b, s, v FROM in_structs",
}
_JOINS = ["", "", "", "", "LEFT", "RIGHT", "FULL", "SEMI", "ANTI"]
# Spark must run the clause once, or no id finds its partner.
USED_TWICE = (
    "WITH c AS (SELECT *, reflect('java.util.UUID', 'randomUUID') id FROM {0}) "
    "SELECT l.a, r.b, l.s, r.v FROM c l JOIN c r USING (id)"
)
# Each keeps few pairs, or the rows of nested joins would multiply past the driver's memory.
_RANGES = [
    "l.a BETWEEN r.a AND r.a + r.v % 2",
    "r.a >= l.a AND r.a < l.a + 2",
    "l.a > r.a + 55",
    "l.b BETWEEN r.a AND r.b AND l.v = 1",
    "date_from_unix_date(int(l.a)) = to_date(timestamp_seconds(r.a * 86400))",
]
_PREDICATES = [
    "a < 25",
    "b % 3 = 1",
    "s LIKE 'k1%'",
    "v > 4",
    "a IS NULL OR b > 5",
    "b IN (1, 2, 7)",
]


def _save(spark, writer, name, folder):
    if name in _IN_THE_CATALOG:
        if spark.conf.get("spark.sql.catalogImplementation") == "hive" and name in _AS_HIVE_DOES:
            writer.format("hive").option("fileFormat", _AS_HIVE_DOES[name])
        writer.saveAsTable(name, path=str(folder / name))
    else:
        writer.parquet(str(folder / name))
        spark.read.parquet(str(folder / name)).createOrReplaceTempView(name)


def create_tables(spark, folder):
    for seed, (name, (count, values)) in enumerate(TABLES.items()):
        rows = spark.range(count, numPartitions=2).selectExpr(
            f"nullif(pmod(xxhash64(id, {seed}), {values}), 3) AS a",
            f"nullif(pmod(hash(id, {seed}), 12), 4) AS b",
            f"nullif(concat('k', pmod(hash(id, {seed + 9}), {values})), 'k5') AS s",
            "id % 9 AS v",
        )
        _save(spark, rows.write, name, folder)
    t0, t1 = spark.table("t0"), spark.table("t1")
    for kind, by in [("orc", []), ("csv", []), ("json", []), ("parquet", ["b"])]:
        t1.write.partitionBy(*by).format(kind).save(str(folder / kind))
        read = spark.read.schema(t1.schema).format(kind).load(str(folder / kind))
        read.select(*"absv").createOrReplaceTempView(f"in_{kind}")
    _save(spark, t0.write.bucketBy(2, "a"), "in_buckets", folder)
    _save(
        spark, t1.selectExpr("a", "s", "v", "b").write.partitionBy("b"), "in_parts_stored", folder
    )
    in_order = spark.range(3000, numPartitions=6).selectExpr(
        "id div 40 AS a", "int(id % 12) AS b", "concat('k', id div 40) AS s", "id % 9 AS v"
    )
    _save(spark, in_order.write, "in_order", folder)
    _save(spark, in_order.select(*"vsba").write, "reversed", folder)
    _save(
        spark,
        in_order.selectExpr("*", "int(a div 25) day").write.partitionBy("day"),
        "by_day",
        folder,
    )
    in_structs = in_order.selectExpr("if(v = 5, NULL, struct(struct(a) inner, b)) p", "s", "v")
    _save(spark, in_structs.write, "in_structs", folder)
    _save(spark, spark.sql("SELECT '' AS json").write, SINK, folder)
    (folder / "no_files").mkdir()
    no_files = spark.read.schema(t0.schema).parquet(str(folder / "no_files"))
    no_files.createOrReplaceTempView("no_files")
    for name, text in _VIEWS.items():
        spark.sql(text).createOrReplaceTempView(name)
    t1.where("v != 3").cache().createOrReplaceTempView("in_cache")
    t1.observe("watched", F.count("*")).createOrReplaceTempView("observed")


def predicate(dice):
    return dice.choice(_PREDICATES)


def drop_tables(spark):
    spark.catalog.clearCache()
    for name in _IN_THE_CATALOG:
        spark.sql(f"DROP TABLE {name}")


class Writer:
    def __init__(self, dice):
        self.dice = dice

    def relation(self, depth):
        if depth <= 0 or self.dice.random() < 0.25:
            where = f" WHERE {self.dice.choice(_PREDICATES)}" * (self.dice.random() < 0.6)
            return f"(SELECT * FROM {self.table()}{where})"
        return f"({self.dice.choice([self.join, self.step])(depth)})"

    def table(self):
        kinds = self.dice.choices([list(TABLES), _ODD_TABLES, ["observed"]], [50, 48, 2])[0]
        return self.dice.choice(kinds)

    def condition(self):
        def equality():
            left, right = self.dice.choice(["aa", "aa", "aa", "bb", "ab", "ba", "ss"])
            form = self.dice.choice(["l.{} = r.{}"] * 5 + ["l.{} <=> r.{}", "r.{1} = l.{0}"])
            if left != "s" and self.dice.random() < 0.15:
                form = self.dice.choice(
                    ["l.{} + 1 = r.{}", "coalesce(l.{}, 1) = coalesce(r.{}, 1)"]
                )
            return form.format(left, right)

        more = self.dice.choice(
            ["", "", "", f" AND {equality()}", " AND l.v <= r.v", " AND r.v > 2"]
        )
        if self.dice.random() < 0.12:
            return self.dice.choice(_RANGES) + more
        return equality() + more + f" AND {self.dice.choice(_RANGES)}" * (self.dice.random() < 0.1)

    def join(self, depth):
        left, right = self.relation(depth - 1), self.relation(depth - 1)
        kind = self.dice.choice([*_JOINS, "subquery", "subquery"])
        if kind == "subquery":
            test = self.dice.choice(
                [
                    "l.a IN (SELECT a FROM {} r)",
                    "l.a NOT IN (SELECT a FROM {} r)",
                    "l.v > 6 OR l.s IN (SELECT s FROM {} r)",
                    "EXISTS (SELECT 1 FROM {} r WHERE r.a = l.a AND r.v > l.v)",
                    "NOT EXISTS (SELECT 1 FROM {} r WHERE r.b = l.b)",
                    "l.v >= (SELECT count(*) FROM {} r WHERE r.a = l.a)",
                    "l.v < (SELECT max(r.v) FROM {} r JOIN t2 ON r.a = t2.a)",
                ]
            )
            return f"SELECT * FROM {left} l WHERE {test.format(right)}"
        sides = "l" if kind in ("SEMI", "ANTI") else "lr"
        columns = ", ".join(f"{self.dice.choice(sides)}.{column}" for column in "absv")
        hint = f"/*+ {self.dice.choice(_HINTS)} */ " * (self.dice.random() < 0.2)
        return f"SELECT {hint}{columns} FROM {left} l {kind} JOIN {right} r ON {self.condition()}"

    def step(self, depth):
        forms = [
            "SELECT a, max(b) b, min(s) s, count(*) v FROM {0} GROUP BY a",
            "SELECT a, count(b) b, min(s) s, sum(v) v FROM {0} GROUP BY a HAVING count(*) > 1",
            "SELECT count(a) a, b, s, max(v) v FROM {0} GROUP BY a, b, s",
            "SELECT a, b, min(s) s, sum(v) v FROM {0} GROUP BY ROLLUP (a, b)",
            "SELECT DISTINCT * FROM {0}",
            "SELECT a, b, s, sum(v) OVER (PARTITION BY a) v FROM {0}",
            "SELECT a, rank() OVER (PARTITION BY s ORDER BY v) b, s, v FROM {0}",
            "SELECT a, b, s, v FROM (SELECT *, row_number() OVER "
            "(PARTITION BY a ORDER BY v, b, s) n FROM {0}) WHERE n = 1",
            "SELECT a, b, s, v FROM (SELECT *, rank() OVER "
            "(PARTITION BY s, b ORDER BY v) n FROM {0}) WHERE n <= 2",
            "SELECT * FROM {0} UNION ALL SELECT b, int(a), s, v FROM {1}",
            "SELECT * FROM {0} EXCEPT SELECT * FROM {1}",
            "SELECT * FROM {0} ORDER BY v, a, b, s LIMIT 20",
            "SELECT * FROM {0} WHERE v >= (SELECT count(*) FROM (SELECT * FROM {1} LIMIT 2))",
            "SELECT coalesce(a, 7) a, b + 1 b, upper(s) s, v FROM {0}",
            "SELECT explode(array(a, b)) a, b, s, v FROM {0}",
            "SELECT a, b, s, explode(sequence(v, v + 5)) v FROM {0}",
            "SELECT a, b, s, counted(v) v FROM {0}",
            "WITH c AS {0} SELECT l.a, r.b, l.s, r.v FROM c l JOIN c r ON l.a = r.b",
            USED_TWICE,
        ]
        return self.dice.choice(forms).format(self.relation(depth - 1), self.relation(depth - 2))
