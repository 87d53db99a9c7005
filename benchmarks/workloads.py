"""The joins that joins.py times. Data is written once; sizes follow the TPC-H scale."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from common import generated
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

FOUR_MONTHS = "o_orderdate >= DATE'1995-01-01' AND o_orderdate < DATE'1995-05-01'"  # 5% of orders


@dataclass(frozen=True)
class Workload:
    probe: DataFrame
    build: DataFrame
    probe_key: str
    build_key: str
    contenders: tuple[str, ...]
    matches: DataFrame | None = None  # Exactly the probe's matching rows, found without a filter
    probe_path: Path | None = None


class Workloads:
    def __init__(self, spark: SparkSession, folder: Path, scale: float) -> None:
        self.spark = spark
        self.scale = scale
        self.folder = generated(folder, "tpch", scale)
        self.lineitem = spark.read.parquet(str(self.folder / "lineitem"))
        self.orders = spark.read.parquet(str(self.folder / "orders"))

    def _saved(self, name: str, make: Callable[[], DataFrame], *partition_by: str) -> DataFrame:
        path = self.folder / name
        if not (path / "_SUCCESS").exists():
            make().write.parquet(str(path), mode="overwrite", partitionBy=list(partition_by))
        return self.spark.read.parquet(str(path))

    def scattered(self) -> Workload:
        contenders = (
            "plain",
            "spark",
            "lbf.join",
            "jvm stored",
            "pandas",
            "jvm ready",
            "pandas ready",
            "read_parquet",
            "lookup UDF",
            "matches given",
        )
        build, matches = self.orders.where(FOUR_MONTHS), self._marked().where("is_match")
        path = self.folder / "lineitem"
        return Workload(
            self.lineitem,
            build,
            "l_orderkey",
            "o_orderkey",
            contenders,
            matches.drop("is_match"),
            path,
        )

    def _marked(self) -> DataFrame:
        """lineitem, with a column that says which rows match."""
        keys = self.orders.where(FOUR_MONTHS).select(
            F.col("o_orderkey").alias("l_orderkey"), F.lit(True).alias("is_match")
        )
        return self._saved(
            "lineitem-marked", lambda: self.lineitem.join(F.broadcast(keys), "l_orderkey", "left")
        )

    def ranges(self) -> Workload:
        """Three batches of orders. Spark would copy a predicate on the key itself to the probe."""
        batch, batches = round(1e5 * self.scale), (6, 27, 48)

        def in_batches() -> DataFrame:
            return self.orders.withColumn("batch", F.floor(F.col("o_orderkey") / batch))

        build = self._saved("orders-batched", in_batches).where(f"batch IN {batches}")
        contenders = ("plain", "spark", "lbf.join", "pandas", "matches given")
        typed = " OR ".join(
            f"l_orderkey BETWEEN {n * batch} AND {(n + 1) * batch - 1}" for n in batches
        )
        matches = self.lineitem.where(typed)
        return Workload(self.lineitem, build, "l_orderkey", "o_orderkey", contenders, matches)

    def dimension(self) -> Workload:
        """At scale 3: 40M users with scattered ids, of whom just over 10M are active in a day."""
        users = int(self.scale * 40_000_000 / 3)

        def user_table() -> DataFrame:
            return self.spark.range(users, numPartitions=16).selectExpr(
                "xxhash64(id) AS user_id",
                "concat('user', id) AS name",
                "concat('country-', pmod(hash(id, 1), 200)) AS country",
                "concat('device-model-', pmod(hash(id, 2), 5000)) AS device",
                "concat('locale-', pmod(hash(id, 3), 60)) AS locale",
                "concat('campaign-', pmod(hash(id, 4), 900)) AS campaign",
                "date_add(DATE'2015-01-01', pmod(hash(id, 5), 3650)) AS joined",
                "date_add(DATE'2024-01-01', pmod(hash(id, 6), 365)) AS last_seen",
                "pmod(hash(id, 7), 80) AS age",
                "pmod(hash(id, 8), 10000) / 100 AS spend",
                "pmod(xxhash64(id, 9), 1000) AS friends",
                "pmod(xxhash64(id, 10), 50000) AS minutes",
            )

        def fact_table() -> DataFrame:
            return self.spark.range(int(users * 0.6), numPartitions=8).selectExpr(
                f"xxhash64(pmod(xxhash64(id, 11), {users})) AS player_id",
                "pmod(hash(id, 12), 3600) AS seconds",
                "id % 2 AS day",
            )

        def marked_users() -> DataFrame:
            active = facts.select(F.col("player_id").alias("user_id"), F.lit(True).alias("active"))
            return user_table().join(F.broadcast(active.distinct()), "user_id", "left")

        facts = self._saved("facts", fact_table, "day").where("day = 1")
        matches = self._saved("users-marked", marked_users).where("active").drop("active")
        contenders = ("plain", "spark", "spark enlarged", "lbf.join", "pandas", "matches given")
        probe = self._saved("users", user_table)
        return Workload(probe, facts, "user_id", "player_id", contenders, matches)

    def strings(self) -> Workload:
        def as_text(frame: DataFrame, key: str) -> Callable[[], DataFrame]:
            return lambda: frame.withColumn(key, F.md5(F.col(key).cast("string")))

        marked = self._saved("lineitem-marked-text", as_text(self._marked(), "l_orderkey"))
        probe, matches = marked.drop("is_match"), marked.where("is_match").drop("is_match")
        build = self._saved("orders-text", as_text(self.orders, "o_orderkey")).where(FOUR_MONTHS)
        contenders = ("plain", "spark", "lbf.join", "pandas", "matches given")
        return Workload(probe, build, "l_orderkey", "o_orderkey", contenders, matches)

    def all_match(self) -> Workload:
        build = self.orders.where("o_orderdate >= DATE'1992-02-01'")
        return Workload(self.lineitem, build, "l_orderkey", "o_orderkey", ("plain", "lbf.join"))

    def narrow(self) -> Workload:
        probe = self.lineitem.select("l_orderkey", "l_quantity", "l_extendedprice")
        contenders = ("plain", "spark", "lbf.join", "pandas", "matches given")
        build, matches = self.orders.where(FOUR_MONTHS), self._marked().where("is_match")
        return Workload(
            probe, build, "l_orderkey", "o_orderkey", contenders, matches.select(probe.columns)
        )


NAMES = ["scattered", "ranges", "dimension", "strings", "all_match", "narrow"]
