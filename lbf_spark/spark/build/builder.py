"""Build a filter from DataFrames: on the driver when the keys are few, else on the executors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lbf_spark.display.progress import Progress
from lbf_spark.errors import CannotFilter, LbfError, log
from lbf_spark.filter.building import Recipe, learn
from lbf_spark.filter.keys.encoding import Field, check_column_count
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.learning.samples import SAMPLE_ROWS, Samples, without
from lbf_spark.filter.learning.training import wants_model
from lbf_spark.filter.local import build_local
from lbf_spark.filter.options import Options
from lbf_spark.filter.structure import Structure
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.build import sampling
from lbf_spark.spark.build.filling import fill
from lbf_spark.spark.build.sampling import KeySample, Size, Traffic
from lbf_spark.spark.frames import columns, snapshot
from lbf_spark.spark.frames.columns import Typed
from lbf_spark.spark.frames.stability import Level, assess, can_pin

COUNTING_SAMPLE_ROWS = 20_000  # Counts the distinct keys to about 1%.


class BuildSide:
    """A frame of wire columns, and what has been learnt of it so far."""

    def __init__(self, frame: DataFrame, plain: Routing, size: Size | None = None) -> None:
        self.frame = frame
        self.plain = plain
        self._size = size
        self._sample: KeySample | None = None

    @property
    def size(self) -> Size:
        if self._size is None:
            self._size = Size.of(self.frame, self.plain.fields, len(self.plain.keys))
        return self._size

    @cached_property
    def _all_rows(self) -> KeySample:
        return KeySample.whole(sampling.collect(self.frame, self.plain.fields))

    def sample(self, traffic: Traffic | None = None, rows: int = COUNTING_SAMPLE_ROWS) -> KeySample:
        if self.size.fits_driver:
            return self._all_rows
        if self._sample is None or traffic is not None or rows > COUNTING_SAMPLE_ROWS:
            fields, key_count = self.plain.fields, len(self.plain.keys)
            self._sample = sampling.sample_keys(
                self.frame, fields, key_count, self.size, traffic, rows
            )
        return self._sample

    def read_from(self, pinned: DataFrame) -> BuildSide:
        """The same side, pinned. Estimates carry over; keys that a filter will hold must not."""
        side = BuildSide(pinned, self.plain, self._size)
        if self._sample and not self._sample.is_whole:
            side._sample = self._sample
        return side


def build_keys(
    side: BuildSide, probe: DataFrame | None, options: Options, secret: Secret, progress: Progress
) -> Structure:
    """`probe` is a frame of the same wire columns, to draw negatives from."""
    spark, plain = side.frame.sparkSession, side.plain
    learns = wants_model(options) and (probe is not None or options.has_classifier)

    def draw_traffic() -> Traffic | None:
        if probe is None or not learns:
            return None
        return sampling.uniform_traffic(probe, plain.fields, len(plain.keys))

    with progress.step("sample"):
        _, traffic = session.side_by_side(spark, lambda: side.size, draw_traffic)
        sample = side.sample(traffic, SAMPLE_ROWS) if learns else side.sample()
    if sample.is_whole:
        return build_local(
            plain, sample.rows, traffic and traffic.rows, options, secret, progress.step
        )
    routing = plain
    if learns:
        with progress.step("train"):
            negatives = traffic and without(traffic.rows, sample.members, len(plain.keys))
            routing = learn(plain, Samples(sample.rows, sample.key_count, negatives), options)
    with progress.step("fill"), session.executor_errors():
        recipe = Recipe.of(routing, options, sample.key_count)
        return fill(side.frame, recipe, sample.key_count, secret)


def build_with_features(
    side: BuildSide,
    probe: DataFrame,
    wires: Sequence[Column],
    options: Options,
    secret: Secret,
    progress: Progress,
) -> Structure:
    """File each key under the features of every probe row that has it."""
    snapshot.require_fixed(probe)
    sources = (columns.find(probe, name, "The probe") for name in options.features)
    features = tuple(source.feature_field() for source in sources)
    check_column_count(len(wires) + len(features))
    with progress.step("features"):
        all_wires = [*wires, *columns.feature_wires(probe, features)]
        rows = columns.wire_frame(probe, all_wires, len(wires)).localCheckpoint()
        plain = replace(side.plain, features=features, snapshot=snapshot.fingerprint(rows))
        members = matching(rows, side.frame).localCheckpoint()
    return build_keys(BuildSide(members, plain), rows, options, secret, progress)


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
) -> Structure:
    if frame.isStreaming:
        raise CannotFilter("The build side is a stream, whose keys never end: use a static one.")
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
    stability = assess(frame)
    if stability.level == Level.UNSTABLE:
        log.warning(
            "The build side depends on %s, so reading it again may give keys that this filter "
            "lacks; join through lbf.join(filter=...), which checks.",
            stability.cause,
        )
    if stability.level >= Level.UNKNOWN and can_pin(frame):
        with progress.step("pin"):  # It is read three times, and may be costly or change.
            key_rows = key_rows.localCheckpoint()
    side = BuildSide(key_rows, Routing(fields))
    if probe is not None and options.features:
        wires = list(map(columns.key_wire, probe_keys, fields))
        return build_with_features(side, probe, wires, options, secret, progress)
    negatives = None
    if probe is not None and not probe.isStreaming:
        negatives = columns.wire_frame(
            probe, list(map(_for_sampling, probe_keys, fields)), len(keys)
        )
    return build_keys(side, negatives, options, secret, progress)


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
