"""The public face. Spark is imported only by the calls that need it."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from lbf_spark.display.card import Card, Shown
from lbf_spark.display.comparison import Comparison
from lbf_spark.display.explanation import Explanation
from lbf_spark.display.index_card import IndexCard
from lbf_spark.display.metrics import Metrics
from lbf_spark.display.progress import Progress
from lbf_spark.display.report import Report
from lbf_spark.errors import CannotFilter, LbfError, SecretError, log
from lbf_spark.filter import disk, envelope, tables
from lbf_spark.filter.arrays import Bools
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.convert import infer_fields, named_columns, to_rows
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.local import build_local
from lbf_spark.filter.options import Options
from lbf_spark.filter.structure import Structure
from lbf_spark.indexes.settings import given_settings
from lbf_spark.secret import HOW_TO_SET, Secret, SecretSource, resolve

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession
    from pyspark.sql.streaming.query import StreamingQuery

    from lbf_spark.spark.compare.queries import Query
    from lbf_spark.spark.join.plan import JoinPlan
    from lbf_spark.spark.join.request import Request
    from lbf_spark.spark.probe.deployment import Deployment
    from lbf_spark.spark.sources.following import Follower

    On = str | list[str] | dict[str, str] | Column | list[Column] | None

Table = TypeVar("Table")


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
        self._why_not_stored = ""  # Why the plugin could never use what `build` made
        self._table_roots: list[str] = []  # Where it must not be saved

    @cached_property
    def _deployment(self) -> Deployment:
        """Of the keys as they were built."""
        from lbf_spark.spark.probe.deployment import Deployment

        return Deployment(self._structure, self._secret)

    @cached_property
    def _follower(self) -> Follower | None:
        source = self._structure.promises.source
        if source is None or self._is_as_built:
            return None
        from lbf_spark.spark.sources.following import Follower

        return Follower(self._deployment, source, self._is_loaded)

    def _current(self, spark: SparkSession) -> Deployment:
        """It also passes the keys that the filter's table has gained."""
        return self._follower.deployment(spark) if self._follower else self._deployment

    def _current_test(self) -> Callable[[Any], Bools]:
        """The same, for data in this process."""
        if self._structure.promises.source is None or self._is_as_built:
            return self.contains
        spark = _active_session()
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
        changed = Filter(
            structure, self._secret, {}, is_loaded=self._is_loaded, as_built=self._is_as_built
        )
        changed._table_roots = self._table_roots
        return changed

    def apply(
        self, df: Table, on: str | list[str] | None = None, *, engine: str | None = None
    ) -> Table:
        """Keep the rows whose key may be in the filter. `on` defaults to the filter's key names.

        `df` is a Spark DataFrame, a pandas, Arrow or Polars table, or an Arrow batch reader.
        Keys that the filter's table has gained since the build pass too.

        Example:
            >>> items.transform(f.apply).join(orders, "order_id").count()
            1000
        """
        table: Any = df
        if _is_spark_frame(df):
            from lbf_spark.spark import session

            session.require_frame(table, "df")
            return cast(Table, self._current(table.sparkSession).apply(table, on, engine))
        return cast(Table, tables.keep(table, on, self._structure.routing, self._current_test()))

    def read_parquet(
        self,
        path: str | os.PathLike[str],
        on: str | list[str] | None = None,
        *,
        columns: list[str] | None = None,
        spark: SparkSession | None = None,
    ) -> DataFrame:
        """`apply` on `spark.read.parquet(path)`, with no Java: only passing rows reach the JVM.

        Every one of `columns` is read, even if a later step drops it.

        Example:
            >>> f.read_parquet("items/", "order_id").join(orders, "order_id").count()
            1000
        """
        from lbf_spark.spark.parquet import listing, reading

        spark = _required_session(spark)
        table = listing.open_table(spark, os.fspath(path))
        return reading.read(self._current(spark), table, on, columns)

    def udf(self, spark: SparkSession | None = None) -> Callable[..., Column]:
        """The pandas engine as a function of columns.

        Example:
            >>> kept = items.where(f.udf()("order_id"))
        """
        spark = _required_session(spark)
        return self._current(spark).column_function(spark)

    def register(self, name: str, spark: Any = None, *, connection: Any = None) -> None:
        """Make the filter a SQL function of its key columns, in Spark or a DuckDB connection.

        Example:
            >>> f.register("is_order")
            >>> kept = spark.sql("SELECT * FROM items WHERE is_order(order_id)")
        """
        target = spark if connection is None else connection
        if hasattr(target, "create_function"):
            tables.register_in_duckdb(target, name, self._structure.routing, self._current_test())
        else:
            spark = _required_session(target)
            self._current(spark).register(spark, name)

    def contains(self, keys: Any) -> Bools:
        """Test keys in this process, against the set as it was built.

        Several columns come as tuples, a dict or a table.

        Example:
            >>> f.contains(["o20", None])
            array([ True, False])
        """
        return self._structure.contains(keys, self._local_tally)

    def add(self, keys: Any, on: str | list[str] | None = None) -> Filter:
        """A new filter that also holds these keys, local or a DataFrame's. It needs `growth`.

        Example:
            >>> f = lbf.from_keys(["o1", "o2", "o3"], growth=0.5).add(["o4"])
        """
        if _is_spark_frame(keys):
            from lbf_spark.spark.sources import refreshing

            return self._changed_to(refreshing.with_added(self._deployment, keys, on))
        fields = self._structure.routing.fields
        rows, _ = to_rows(named_columns(tables.key_columns(keys, on)), fields, len(fields))
        return self._changed_to(self._structure.with_added(rows))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter, replacing any file there in one step. It is encrypted.

        Example:
            >>> f.save("filters/orders.lbf")
        """
        if self._secret.is_throwaway:
            raise SecretError(
                f"This filter has a throwaway secret and could never be opened: {HOW_TO_SET}, "
                "and build it again."
            )
        location, spark = os.fspath(path), _session_for(os.fspath(path))
        if self._table_roots and (active := _active_session()):
            from lbf_spark.spark.shipping import storage

            storage.require_outside(active, location, self._table_roots)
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
        return Report.of(self._structure, self._timings)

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
        """A matplotlib figure of the regions, their scores and their rates.

        Example:
            >>> f.plot().savefig("regions.png")
        """
        from lbf_spark.display.plot import plot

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


def enable(
    spark: SparkSession | None = None,
    *,
    force: bool | None = None,
    filters: str | os.PathLike[str] | None = None,
    **options: Any,
) -> None:
    """Filter the joins of every later query in this session, wherever that is safe and pays.

    `filters` is a folder of saved filters and indexes to use. The first call compiles the plugin.

    Example:
        >>> lbf.enable(spark)
        >>> spark.sql("SELECT * FROM items JOIN orders USING (order_id)").count()
        1000
    """
    from lbf_spark.spark.plugin import switching

    switching.enable(_required_session(spark), options | {"force": force, "filters": filters})


def disable(spark: SparkSession | None = None) -> None:
    """Leave this session's later queries alone.

    Example:
        >>> lbf.disable(spark)
    """
    if spark := spark or _active_session():
        from lbf_spark.spark.plugin import switching

        switching.disable(spark)


def explain(df: DataFrame | StreamingQuery) -> Explanation:
    """Each filter that the plugin gives a query, and each join left alone with its reason.

    It runs nothing. After an action it also has each filter's kind, size and row counts.

    Example:
        >>> lbf.enable(spark, force=True)
        >>> len(lbf.explain(items.join(orders, "order_id", "right")).filters)
        1
    """
    from lbf_spark.spark.plugin import explaining

    return explaining.explain(df)


def compare(
    queries: Query | Mapping[str, Query],
    *,
    rounds: int = 3,
    plan_only: bool = False,
    spark: SparkSession | None = None,
) -> Comparison:
    """Run your queries with the plugin off and on, and report times, bytes and equal results.

    A query is SQL text, or a function that makes a DataFrame; a dict gives several their names.
    With `plan_only` nothing runs, and the result lists what would be filtered.

    Example:
        >>> report = lbf.compare({"sold": lambda: items.join(orders, "order_id")}, rounds=1)
        >>> report.queries[0].result
        'equal'
    """
    from lbf_spark.spark.compare import running

    return running.compare(_required_session(spark), queries, rounds, plan_only)


def join(
    left: DataFrame,
    right: DataFrame,
    on: On,
    how: str = "inner",
    *,
    prune: str | None = None,
    force: bool | None = None,
    filter: Filter | None = None,
    engine: str | None = None,
    **options: Any,
) -> DataFrame:
    """`left.join(right, on, how)`, with unmatched rows dropped before the shuffle.

    Where filtering is not safe, or would not pay, this is the plain join and the reason is
    logged. Left unset, `prune` and `engine` are "auto" and `force` is False, unless `spark.lbf.*`
    says otherwise. The plugin filters this one join as it runs: see `explain`. For a given or
    learned filter, the pandas engine or a stream, a filter is built now: see `plan_join`.

    Example:
        >>> lbf.join(items, orders, "order_id").count()
        1000
    """
    from lbf_spark.spark.join import plan

    arguments = options | {"prune": prune, "force": force, "engine": engine}
    return plan.join(_request(left, right, on, how, filter, arguments))


def plan_join(
    left: DataFrame,
    right: DataFrame,
    on: On,
    how: str = "inner",
    *,
    prune: str | None = None,
    force: bool | None = None,
    filter: Filter | None = None,
    engine: str | None = None,
    **options: Any,
) -> JoinPlan:
    """Whether a filter built beforehand would pay, and why. `.run()` builds it and joins.

    Example:
        >>> plan = lbf.plan_join(items, orders, "order_id")
        >>> plan.decision, plan.reason
        ('plain', 'The left side is too small to repay a filter.')
    """
    from lbf_spark.spark.join.plan import JoinPlan

    arguments = options | {"prune": prune, "force": force, "engine": engine}
    return JoinPlan(_request(left, right, on, how, filter, arguments), count=True)


def prefilter(
    probe: DataFrame, build: DataFrame, on: On, *, engine: str | None = None, **options: Any
) -> DataFrame:
    """`probe`, less most of the rows that have no match in `build`.

    Example:
        >>> items.transform(lbf.prefilter, orders, "order_id").join(orders, "order_id").count()
        1000
    """
    from lbf_spark.spark.join import plan

    arguments = options | {"prune": "left", "force": True, "engine": engine}
    return plan.prefilter(_request(probe, build, on, "inner", None, arguments))


def build(
    build: DataFrame,
    on: str | list[str] | dict[str, str],
    *,
    probe: DataFrame | None = None,
    probe_on: str | list[str] | None = None,
    **options: Any,
) -> Filter:
    """Build a filter of a DataFrame's keys. `probe` shows the model what to tell them from.

    Example:
        >>> f = lbf.build(orders, "order_id", probe=items, fpr=0.001)
    """
    from lbf_spark.spark import session
    from lbf_spark.spark.building import builder
    from lbf_spark.spark.sources import recording

    session.require_frame(build, "build")
    spark, keys = build.sparkSession, recording.selected_keys(build, on)
    checked, secret = _options_and_secret(spark, options)
    progress, recorded = session.progress(spark), recording.record(keys)
    source = recorded.record and recorded.record | {"options": checked.recorded(probe is not None)}
    structure = builder.build(build, on, probe, probe_on, checked, secret, progress, source)
    if source and (confirmed := recording.confirmed(keys, source)) != source:
        structure = structure.with_source(confirmed)
    built = Filter(structure, secret, progress.timings)
    built._why_not_stored = recording.why_no_query_uses(structure.routing, recorded, keys)
    built._table_roots = recorded.scan.roots if recorded.scan else []
    return built


def refresh(
    table: DataFrame,
    on: str | list[str] | dict[str, str],
    path: str | os.PathLike[str],
    *,
    probe: DataFrame | None = None,
    probe_on: str | list[str] | None = None,
    **options: Any,
) -> Refreshed:
    """Do the least that leaves a filter of the table's keys at `path`. It takes `build`'s options.

    With `growth`, it reads only the table's new files. It replaces only a filter that it can open.

    Example:
        >>> f = lbf.refresh(spark.table("orders"), "order_id", "orders.lbf", growth=0.5)
        >>> lbf.refresh(spark.table("orders"), "order_id", "orders.lbf", growth=0.5).skipped
        True
    """
    from lbf_spark.spark import session
    from lbf_spark.spark.sources import recording, refreshing

    session.require_frame(table, "table")
    checked, secret = _options_and_secret(table.sparkSession, options)
    if secret.is_throwaway:
        raise SecretError(f"A saved filter needs a secret: {HOW_TO_SET}.")
    outcome: refreshing.Fresh | refreshing.Grown | refreshing.Rebuild
    if saved := _held(os.fspath(path), options.get("secret")):
        keys, wanted = recording.selected_keys(table, on), checked.recorded(probe is not None)
        outcome = refreshing.refresh(saved._deployment, keys, wanted, secret)
    else:
        outcome = refreshing.Rebuild("there was no filter yet")
    if isinstance(outcome, refreshing.Rebuild):
        built = build(table, on, probe=probe, probe_on=probe_on, **options)
        built.save(path)
        result = Refreshed(built._structure, secret, built._timings)
        result.rebuilt = outcome.reason
    elif isinstance(outcome, refreshing.Grown):
        result = Refreshed(outcome.structure, secret, {})
        result.save(path)
        result.files_read = outcome.files_read
    else:
        result = Refreshed(outcome.structure, secret, {})
        result.skipped = True
    return result


def _held(path: str, secret: SecretSource | None) -> Filter | None:
    """None if nothing is there. Anything else that doesn't open is not ours to replace."""
    from lbf_spark.spark.shipping import storage

    spark = _session_for(path)
    if not (storage.exists(spark, path) if spark else disk.exists(path)):
        return None
    try:
        return load(path, secret=secret)
    except LbfError as error:
        raise type(error)(
            f"{path} is left as it is, so move it or choose another path. {error}"
        ) from None


def index(
    table: DataFrame,
    on: str | list[str],
    folder: str | os.PathLike[str],
    *,
    probe: DataFrame | None = None,
    **options: Any,
) -> IndexCard:
    """Index which of a table's files hold which keys, or bring that index up to date.

    Only new files are read. After `enable(spark, filters=folder)`, a query opens only the files
    that may hold its keys. `options` are `fpr`, `worst_case_fpr`, `model` and `secret`; the first
    three stay as they were unless they are given. `probe` shows what new keys will look like.

    Example:
        >>> card = lbf.index(spark.table("items"), "order_id", "filters/")
        >>> card.keys, lbf.index(spark.table("items"), "order_id", "filters/").files_read
        (20000, 0)
    """
    from lbf_spark.spark import session
    from lbf_spark.spark.indexing import builder
    from lbf_spark.spark.indexing.table import Table

    session.require_frame(table, "table")
    given = given_settings(options)
    _, secret = _options_and_secret(table.sparkSession, {"secret": options.get("secret")})
    if secret.is_throwaway:
        raise SecretError(f"An index needs a secret: {HOW_TO_SET}.")
    return builder.update(Table(table, on), os.fspath(folder), given, secret, probe)


def from_keys(keys: Any, *, negatives: Any = None, **options: Any) -> Filter:
    """Build a filter in this process, from a list or from NumPy, pandas or Arrow data.

    Example:
        >>> f = lbf.from_keys(["bad.example"], negatives=["good.example"], fpr=0.001)
    """
    checked, secret = _options_and_secret(_active_session(), options)
    if options.get("features"):
        raise LbfError("features are columns of a probe DataFrame: use lbf.build(..., probe=).")
    columns = named_columns(keys)
    fields = infer_fields(columns)
    rows, _ = to_rows(columns, fields, len(fields))
    traffic = (
        None if negatives is None else to_rows(named_columns(negatives), fields, len(fields))[0]
    )
    progress = Progress()
    structure = build_local(Routing(fields), rows, traffic, checked, secret, progress.step)
    return Filter(structure, secret, progress.timings)


def load(
    path: str | os.PathLike[str], *, secret: SecretSource | None = None, as_built: bool = False
) -> Filter:
    """Open a saved filter, with the secret that built it. `secret` may list several to try.

    The filter keeps up with the table that it was built from. With `as_built` it is the set as it
    was built, and nothing is checked: use that for a blocklist, or in another system.

    Example:
        >>> f = lbf.load("orders.lbf", secret="env:LBF_SECRET")
    """
    location, known = os.fspath(path), cache(partial(_required_secret, secret))

    def keyring_for(header: bytes) -> Keyring:
        return envelope.keyring_for(header, known())

    if spark := _session_for(location):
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
    secret = _required_secret(source)
    structure = Structure.open(data, envelope.keyring_for(data, secret))
    return Filter(structure, secret, {}, is_loaded=True, as_built=as_built)


def _required_secret(source: SecretSource | None) -> Secret:
    _, secret = _options_and_secret(_active_session(), {"secret": source})
    if secret.is_throwaway:
        raise SecretError(f"A filter opens only with the secret that built it: {HOW_TO_SET}.")
    return secret


def _request(
    left: DataFrame,
    right: DataFrame,
    on: On,
    how: str,
    stored: Filter | None,
    arguments: dict[str, Any],
) -> Request:
    from lbf_spark.spark.join.request import Request
    from lbf_spark.spark.join.sides import JoinSpec

    if not isinstance(stored, Filter | None):
        raise LbfError(f"filter must be a Filter, not {type(stored).__name__}: see lbf.load.")
    deployment = stored._deployment if stored else None
    return Request.of(JoinSpec(left, right, on, how), arguments, deployment)


def _is_spark_frame(value: object) -> bool:
    return type(value).__module__.startswith("pyspark.") or hasattr(type(value), "isStreaming")


def _active_session() -> SparkSession | None:
    if "pyspark.sql" not in sys.modules:
        return None
    from lbf_spark.spark import session

    return session.active()


def _required_session(spark: SparkSession | None) -> SparkSession:
    spark = spark or _active_session()
    if spark is None:
        raise LbfError("No SparkSession is active: start one, or pass it as `spark`.")
    return spark


def _session_for(path: str) -> SparkSession | None:
    """The session through which to reach a path, or None to do without Spark."""
    spark = _active_session()
    if disk.has_scheme(path):
        return spark
    if spark is None or path.startswith("file:"):
        return None
    from lbf_spark.spark.shipping import storage

    return spark if storage.has_remote_default(spark) else None


def _options_and_secret(
    spark: SparkSession | None, given: dict[str, Any]
) -> tuple[Options, Secret]:
    if spark is None:
        options = Options.of(given)
        return options, resolve(options.secret)
    from lbf_spark.spark import session
    from lbf_spark.spark.shipping import secrets

    options = Options.of(given, session.settings(spark))
    return options, secrets.read_secret(spark, options.secret)
