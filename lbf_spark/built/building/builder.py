"""Build a filter from DataFrames: on the driver when the keys are few, else on the executors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lbf_spark.built.building import sampling
from lbf_spark.built.building.filling import exact_stretches, fill
from lbf_spark.built.building.sampling import KeySample, Size, Traffic
from lbf_spark.display.progress import Progress
from lbf_spark.errors import LbfError
from lbf_spark.filter.arrays import ints_of
from lbf_spark.filter.building import Recipe, Source, keyed_price, learn
from lbf_spark.filter.exact.cutting import may_be_dense
from lbf_spark.filter.keys.encoding import Field, check_column_count
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.learning.samples import SAMPLE_ROWS, Samples, without
from lbf_spark.filter.learning.training import wants_model
from lbf_spark.filter.local import build_local
from lbf_spark.filter.options import Options
from lbf_spark.filter.structure import Structure
from lbf_spark.plugin import probe_files
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns, snapshot
from lbf_spark.spark.frames.columns import Typed
from lbf_spark.spark.frames.stability import Level, assess

COUNTING_SAMPLE_ROWS = 20_000  # Counts the distinct keys to about 1%.


class BuildSide:
    """A frame of wire columns, and what has been learnt of it so far."""

    def __init__(self, frame: DataFrame, plain: Routing) -> None:
        self.frame = frame
        self.plain = plain
        self._size: Size | None = None
        self._sample: KeySample | None = None

    @classmethod
    def read_once(
        cls, source: DataFrame, wires: DataFrame, plain: Routing, progress: Progress
    ) -> BuildSide:
        """A build reads its keys three times, so those that are costly or may change are kept."""
        runtime = session.of(source.sparkSession)
        if assess(source).level >= Level.LIVE or not runtime.is_scan(source):
            with progress.step("read"):
                wires = runtime.checkpointed(wires)
        return cls(wires, plain)

    @property
    def size(self) -> Size:
        if self._size is None:
            self._size = Size.of(self.frame, self.plain.fields, len(self.plain.keys))
        return self._size

    @cached_property
    def _all_rows(self) -> KeySample:
        return KeySample.whole(columns.collect(self.frame, self.plain.fields))

    def sample(self, traffic: Traffic | None = None, rows: int = COUNTING_SAMPLE_ROWS) -> KeySample:
        if self.size.fits_driver:
            return self._all_rows
        if self._sample is None or traffic is not None or rows > COUNTING_SAMPLE_ROWS:
            fields, key_count = self.plain.fields, len(self.plain.keys)
            self._sample = sampling.sample_keys(
                self.frame, fields, key_count, self.size, traffic, rows
            )
        return self._sample


def build_keys(
    side: BuildSide,
    probe: DataFrame | None,
    options: Options,
    secret: Secret,
    progress: Progress,
    source: Source = None,
) -> Structure:
    """`probe` is a frame of the same wire columns, to draw negatives from."""
    spark, plain = side.frame.sparkSession, side.plain
    learns = wants_model(options) and (probe is not None or options.has_classifier)

    def draw_traffic() -> Traffic | None:
        if probe is None or not learns:
            return None
        return sampling.uniform_traffic(probe, plain.fields)

    with progress.step("sample"):
        _, traffic = session.of(spark).side_by_side(lambda: side.size, draw_traffic)
        sample = side.sample(traffic, SAMPLE_ROWS) if learns else side.sample()
    if sample.is_whole:
        return build_local(
            plain, sample.rows, traffic and traffic.rows, options, secret, progress.step, source
        )
    negatives = traffic and without(traffic.rows, sample.members, len(plain.keys))
    routing, key_count = plain, sample.key_count
    price = keyed_price(plain, options, key_count, negatives)
    if price and may_be_dense(ints_of(sample.rows.column(0)), price):
        with progress.step("cut"):
            exact, key_count = exact_stretches(side.frame, price)
        routing = replace(plain, exact=exact)
    if learns:
        with progress.step("train") as notes:
            samples = Samples(routing.routed(sample.rows), key_count, negatives)
            routing = learn(routing, samples, options, source, notes)
    with progress.step("fill"), session.executor_errors():
        return fill(side.frame, Recipe.of(routing, options, key_count, source), key_count, secret)


def build_with_features(
    side: BuildSide,
    probe: DataFrame,
    wires: Sequence[Column],
    options: Options,
    secret: Secret,
    progress: Progress,
    keys: Sequence[Typed] = (),
    source: Source = None,
) -> Structure:
    """File each key under the features of every probe row that has it.

    Given the probe's `keys`, it also records the probe's files, for queries that come later.
    """
    snapshot.require_repeatable(probe)
    found = [columns.find(probe, name, "The probe") for name in options.features]
    features = tuple(column.feature_field() for column in found)
    check_column_count(len(wires) + len(features))
    with progress.step("features"):
        all_wires = [*wires, *columns.feature_wires(probe, features)]
        files = probe_files.identify(probe, [*keys, *found], is_built_from=True) if keys else None
        rows = columns.wire_frame(probe, all_wires, len(wires)).localCheckpoint()
        if files and files != probe_files.identify(probe, [*keys, *found], is_built_from=False):
            files = None  # A write landed while they were read.
        rows_seen = snapshot.fingerprint(rows)
        plain = replace(side.plain, features=features, snapshot=rows_seen, files=files)
        members = matching(rows, side.frame).localCheckpoint()
    return build_keys(BuildSide(members, plain), rows, options, secret, progress, source)


def matching(probe_rows: DataFrame, keys: DataFrame) -> DataFrame:
    return probe_rows.join(keys, keys.columns, "left_semi")


def build(
    frame: DataFrame,
    on: Any,
    probe: DataFrame | None,
    probe_on: Any,
    options: Options,
    secret: Secret,
    progress: Progress,
    source: Source = None,
) -> Structure:
    if isinstance(on, dict) and probe_on is None:
        on, probe_on = list(on), list(on.values())
    keys = [columns.find(frame, name, "The build side") for name in columns.names_of(on, "on")]
    probe_keys: list[Typed] = []
    if probe is not None:
        session.require_frame(probe, "probe")
        names = columns.names_of(on if probe_on is None else probe_on, "probe_on")
        if len(names) != len(keys):
            raise LbfError(f"on names {len(keys)} column(s) and probe_on {len(names)}: match them.")
        probe_keys = [columns.find(probe, name, "The probe") for name in names]
        keys = list(map(_parsed_if_numeric, keys, probe_keys))
    elif options.features or probe_on is not None:
        raise LbfError("features and probe_on name columns of the probe side: pass probe= too.")

    fields = tuple(key.key_field() for key in keys)
    key_rows = columns.wire_frame(frame, list(map(columns.key_wire, keys, fields)), len(keys))
    side = BuildSide.read_once(frame, key_rows, Routing(fields), progress)
    if probe is not None and options.features:
        wires = list(map(columns.key_wire, probe_keys, fields))
        return build_with_features(
            side, probe, wires, options, secret, progress, probe_keys, source
        )
    negatives = None
    if probe is not None and not probe.isStreaming:
        negatives = columns.wire_frame(
            probe, list(map(_for_sampling, probe_keys, fields)), len(keys)
        )
    return build_keys(side, negatives, options, secret, progress, source)


def _parsed_if_numeric(key: Typed, probe_key: Typed) -> Typed:
    """Text joined to integers, as from a CSV file, is compared as integers."""
    if key.type == "string" and probe_key.type in columns.INTEGER_DIGITS:
        return Typed(key.name, key.column.cast("bigint"), "bigint")
    return key


def _for_sampling(key: Typed, field: Field) -> Column:
    """Negatives only steer the model, so here a loose conversion can't lose a row."""
    if key.type == "string" and field.type == "bigint":
        return F.when(key.column.rlike(r"^\s*-?\d{1,18}\s*$"), key.column.cast("bigint"))
    return columns.key_wire(key, field)
