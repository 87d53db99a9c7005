"""A built filter, and how to open a saved one."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from lbf_spark.api import context
from lbf_spark.display.card import Card, Shown
from lbf_spark.errors import CannotFilter, SecretError, log
from lbf_spark.filter import disk, envelope, tables
from lbf_spark.filter.arrays import Bools
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.convert import named_columns, to_rows
from lbf_spark.filter.structure import Structure
from lbf_spark.options import ENGINE, SECRET, Engine
from lbf_spark.results.metrics import Metrics
from lbf_spark.results.report import Report
from lbf_spark.secret import HOW_TO_SET, Secret, SecretSource

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession

    from lbf_spark.built.probe.deployment import Deployment
    from lbf_spark.built.sources.following import Follower

Rows = TypeVar("Rows")


class Filter(Shown):
    """A set of keys with no false negatives. It comes from `build`, `from_keys` or `load`.

    Example:
        >>> with lbf.build(orders, "order_id", probe=items) as f:
        ...     f.apply(items).join(orders, "order_id").count()
        1000
    """

    def __init__(
        self,
        structure: Structure,
        secret: Secret,
        timings: dict[str, float],
        *,
        is_loaded: bool = False,
        as_built: bool = False,
    ) -> None:
        self._structure = structure
        self._secret = secret
        self._timings = timings
        self._is_loaded, self._is_as_built = is_loaded, as_built
        self._local_tally = structure.new_tally()
        self._why_no_model = ""
        self._why_not_stored = ""  # Why the plugin could never use what `build` made

    @cached_property
    def _deployment(self) -> Deployment:
        """Of the keys as they were built."""
        from lbf_spark.built.probe.deployment import Deployment

        return Deployment(self._structure, self._secret)

    @cached_property
    def _follower(self) -> Follower | None:
        source = self._structure.promises.source
        if source is None or self._is_as_built:
            return None
        from lbf_spark.built.sources.following import Follower

        return Follower(self._deployment, source, self._is_loaded)

    def _current(self, spark: SparkSession) -> Deployment:
        """It also passes the keys that the filter's table has gained."""
        return self._follower.deployment(spark) if self._follower else self._deployment

    def _current_test(self) -> Callable[[Any], Bools]:
        """The same, for data in this process."""
        if self._structure.promises.source is None or self._is_as_built:
            return self.contains
        spark = context.active_session()
        if spark is None:
            raise CannotFilter(
                "This filter must be checked against its source, which takes a SparkSession: start "
                "one. To test the keys as they were built, load it with as_built=True."
            )
        return partial(self._current(spark).structure.contains, tally=self._local_tally)

    def _deployments(self) -> set[Deployment]:
        """Those that have been made so far."""
        made = vars(self)
        follower = made.get("_follower")
        return set(filter(None, [made.get("_deployment"), follower and follower.latest]))

    def _changed_to(self, structure: Structure) -> Filter:
        return Filter(
            structure, self._secret, {}, is_loaded=self._is_loaded, as_built=self._is_as_built
        )

    @context.documenting([ENGINE])
    def apply(
        self, df: Rows, on: str | list[str] | None = None, *, engine: Engine | None = None
    ) -> Rows:
        """Keep the rows whose key may be in the filter.

        Keys that the filter's table has gained since the build pass too.

        Args:
            df: A Spark DataFrame, a pandas, Arrow or Polars table, or an Arrow batch reader.
            on: The key's columns. The default is the names that the filter was built with.

        Example:
            >>> items.transform(f.apply).join(orders, "order_id").count()
            1000
        """
        table: Any = df
        if _is_spark_frame(df):
            from lbf_spark.spark import session

            session.require_frame(table, "df")
            return cast(Rows, self._current(table.sparkSession).apply(table, on, engine))
        return cast(Rows, tables.keep(table, on, self._structure.routing, self._current_test()))

    def read_parquet(
        self,
        path: str | os.PathLike[str],
        on: str | list[str] | None = None,
        *,
        columns: list[str] | None = None,
        spark: SparkSession | None = None,
    ) -> DataFrame:
        """`apply` on `spark.read.parquet(path)`, with no Java: only passing rows reach the JVM.

        Args:
            path: The Parquet files.
            on: The key's columns. The default is the names that the filter was built with.
            columns: The columns to read. Each is read, even if a later step drops it.
            spark: The session. The default is the active one.

        Example:
            >>> f.read_parquet("items/", "order_id").join(orders, "order_id").count()
            1000
        """
        from lbf_spark.built.parquet import listing, reading

        spark = context.required_session(spark)
        table = listing.open_table(spark, os.fspath(path))
        return reading.read(self._current(spark), table, on, columns)

    def udf(self, spark: SparkSession | None = None) -> Callable[..., Column]:
        """The pandas engine as a function of columns.

        Args:
            spark: The session. The default is the active one.

        Example:
            >>> kept = items.where(f.udf()("order_id"))
        """
        spark = context.required_session(spark)
        return self._current(spark).column_function(spark)

    def register(self, name: str, spark: Any = None) -> None:
        """Make the filter a SQL function of its key columns, in Spark or a DuckDB connection.

        Args:
            name: The function's name.
            spark: A session or a DuckDB connection. The default is the active session.

        Example:
            >>> f.register("is_order")
            >>> kept = spark.sql("SELECT * FROM items WHERE is_order(order_id)")
        """
        if hasattr(spark, "create_function"):
            tables.register_in_duckdb(spark, name, self._structure.routing, self._current_test())
        else:
            spark = context.required_session(spark)
            self._current(spark).register(spark, name)

    def contains(self, keys: Any) -> Bools:
        """Test keys in this process, against the set as it was built.

        Args:
            keys: As for `from_keys`.

        Example:
            >>> f.contains(["o20", None])
            array([ True, False])
        """
        return self._structure.contains(keys, self._local_tally)

    def add(self, keys: Any, on: str | list[str] | None = None) -> Filter:
        """A new filter that also holds these keys, local or a DataFrame's. It needs `growth`.

        Args:
            keys: A DataFrame, or local keys as for `from_keys`.
            on: The key's columns. The default is the names that the filter was built with.

        Example:
            >>> f = lbf.from_keys(["o1", "o2", "o3"], growth=0.5).add(["o4"])
        """
        if _is_spark_frame(keys):
            from lbf_spark.built.sources import refreshing

            return self._changed_to(refreshing.with_added(self._deployment, keys, on))
        fields = self._structure.routing.fields
        rows, _ = to_rows(named_columns(tables.key_columns(keys, on)), fields, len(fields))
        return self._changed_to(self._structure.with_added(rows))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter, replacing any file there in one step. It is encrypted.

        Args:
            path: A local path, or a URL that Spark or pyarrow reaches.

        Example:
            >>> f.save("filters/orders.lbf")
        """
        if self._secret.is_throwaway:
            raise SecretError(
                f"This filter has a throwaway secret and could never be opened: {HOW_TO_SET}, "
                "and build it again."
            )
        location, spark = os.fspath(path), context.session_for(os.fspath(path))
        folders = (self._structure.promises.source or {}).get("folders")
        if folders and (active := context.active_session()):
            from lbf_spark.spark.shipping import storage

            storage.require_outside(active, location, folders)
        if spark:
            from lbf_spark.spark.shipping import storage

            storage.write_filter(spark, location, self._structure.sealed_anew())
        else:
            disk.write_whole(location, self._structure.sealed_anew())
        if self._why_not_stored:
            log.warning(
                "The plugin will never use %s, though `apply` and `join` can. %s",
                location.partition("?")[0],
                self._why_not_stored,
            )

    @property
    def key_types(self) -> dict[str, str]:
        """The Spark SQL type of each key column, by its name.

        Example:
            >>> f.key_types
            {'order_id': 'string'}
        """
        return {key.name: key.type for key in self._structure.routing.keys}

    @property
    def nbytes(self) -> int:
        """The size of the saved file, model included.

        Example:
            >>> bits_per_key = 8 * f.nbytes / f.report.keys
        """
        return len(self._structure.data)

    @cached_property
    def report(self) -> Report:
        """Keys, regions, bytes, both rates and build times.

        Example:
            >>> f.report.keys, f.report.worst_case_fpr <= 0.1
            (1000, True)
        """
        return replace(Report.of(self._structure, self._timings), why_no_model=self._why_no_model)

    @property
    def metrics(self) -> Metrics | None:
        """Rows tested and kept so far, and the rate to expect on traffic like them.

        It counts Spark's actions (except on Connect), or failing that this process's tests.

        Example:
            >>> f.apply(items).write.parquet("out")
            >>> f.metrics.rows_in
            20000
        """
        deployments = self._deployments()
        if tallies := [tally for each in deployments if (tally := each.counts()) is not None]:
            row_bytes = max(each.row_bytes for each in deployments)
            return Metrics.of(self._structure, np.sum(tallies, axis=0), row_bytes)
        return Metrics.of(self._structure, self._local_tally, 0) if self._local_tally[0] else None

    def plot(self) -> Any:
        """A matplotlib figure of the regions, their scores and their rates; or else of its size.

        Example:
            >>> f.plot().savefig("regions.png")
        """
        from lbf_spark.results.plot import plot

        return plot(self.report, self._structure.cap)

    def close(self) -> None:
        """Free what was shipped. DataFrames made with the filter fail if they run again.

        Example:
            >>> f.close()
        """
        for deployment in self._deployments():
            deployment.release()

    def __enter__(self) -> Filter:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._secret.executors_can_read:
            raise SecretError("Only a filter with an env: or file: secret can be pickled: use one.")
        return _opened, (self._structure.sealed_anew(), self._secret.origin, self._is_as_built)

    def _card(self) -> Card:
        card, metrics = self.report._card(), self.metrics
        return Card(card.title, card.facts + (metrics.facts() if metrics else []), card.table)


class Refreshed(Filter):
    """The filter that `refresh` has left at its path.

    `skipped` says that nothing had changed. Otherwise `files_read` counts the new files whose keys
    were added, or `rebuilt` says why it was built anew.

    Example:
        >>> lbf.refresh(orders, "order_id", "refreshed.lbf").rebuilt
        'there was no filter yet'
    """

    skipped = False
    files_read: int | None = None
    rebuilt: str | None = None


@context.documenting([SECRET])
def load(
    path: str | os.PathLike[str], *, secret: SecretSource | None = None, as_built: bool = False
) -> Filter:
    """Open a saved filter, with the secret that built it.

    The filter keeps up with the table that it was built from.

    Args:
        path: Where `save` wrote it.
        as_built: Check nothing, and give the set as it was built: for a blocklist, or where the
            table is out of reach.

    Example:
        >>> f = lbf.load("orders.lbf", secret="env:LBF_SECRET")
    """
    location, known = os.fspath(path), cache(partial(_opening_secret, secret))

    def keyring_for(header: bytes) -> Keyring:
        return envelope.keyring_for(header, known())

    if spark := context.session_for(location):
        from lbf_spark.spark.shipping import storage

        data = storage.read_filter(spark, location, keyring_for)
    else:
        data = disk.read_filter(location, keyring_for)
    envelope.read_salt(data, len(data))
    # Executors are sent to the secret that opens it, which may be an older one.
    structure, opener = Structure.open(data, keyring_for(data)), envelope.secret_for(data, known())
    return Filter(structure, opener, {}, is_loaded=True, as_built=as_built)


def _opened(data: bytes, source: SecretSource | None, as_built: bool = False) -> Filter:
    """Pickles name this function."""
    secret = _opening_secret(source)
    structure = Structure.open(data, envelope.keyring_for(data, secret))
    return Filter(structure, secret, {}, is_loaded=True, as_built=as_built)


def _opening_secret(source: SecretSource | None) -> Secret:
    why = "A filter opens only with the secret that built it"
    return context.required_secret(context.active_session(), source, why)


def _is_spark_frame(value: object) -> bool:
    return type(value).__module__.startswith("pyspark.") or hasattr(type(value), "isStreaming")
