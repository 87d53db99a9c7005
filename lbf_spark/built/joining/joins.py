"""`join` and `prefilter`. They do as they are told; only the plugin judges what pays."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from lbf_spark.built.joining.pruning import Pruning
from lbf_spark.built.joining.sides import SIDES, JoinSpec, Roles
from lbf_spark.built.probe.deployment import Deployment
from lbf_spark.built.sources import recording
from lbf_spark.display.card import percent, size_text
from lbf_spark.errors import CannotFilter, LbfError, log
from lbf_spark.filter.options import Options
from lbf_spark.plugin import explaining, loading
from lbf_spark.results.explanation import Explanation, PlacedFilter, SeenJoin
from lbf_spark.spark import session
from lbf_spark.spark.frames.stability import Level, assess, unknown_function
from lbf_spark.spark.shipping.secrets import read_secret


def join(spec: JoinSpec, arguments: Mapping[str, Any], given: Deployment | None) -> DataFrame:
    spark = spec.plain.sparkSession
    properties = session.settings(spark)
    options, chosen = Options.of(arguments, properties), properties | dict(arguments)
    prune, engine = chosen.get("prune", "auto"), chosen.get("engine", "auto")
    rest = replace(options, fpr=None, worst_case_fpr=None, secret=None)
    if given or engine == "pandas" or rest not in (Options(), Options(regions=1)):
        try:
            with _failures_refused():
                return _through_a_built_filter(spec, prune, options, engine, given)
        except CannotFilter as refusal:
            return _plain(spec, "CannotFilter", str(refusal))
    if obstacle := loading.obstacle(spark):
        return _plain(spec, "PluginNotLoaded", obstacle)
    rates = {"fpr": options.fpr, "worst_case_fpr": options.worst_case_fpr}
    texts = {name: str(float(rate)) for name, rate in rates.items() if rate}
    return loading.requested(spec.plain, chosen.get("force", False), prune, texts)


def prefilter(spec: JoinSpec, arguments: Mapping[str, Any]) -> DataFrame:
    spark, roles = spec.plain.sparkSession, spec.roles("left")
    properties = session.settings(spark)
    options, engine = (
        Options.of(arguments, properties),
        (properties | dict(arguments)).get("engine", "auto"),
    )
    with _failures_refused():
        recording.require_repeatable(roles.build_rows())
        if cause := unknown_function(roles.build):
            raise CannotFilter(
                f"The build side depends on {cause}, so the join could see keys that the filter "
                "lacks: pass its localCheckpoint(), and join that."
            )
        pruning = Pruning(roles, options, read_secret(spark, options.secret), engine, None)
        return pruning.probe(checks_build_side=False)


def _through_a_built_filter(
    spec: JoinSpec, prune: str, options: Options, engine: str, given: Deployment | None
) -> DataFrame:
    spark = spec.plain.sparkSession
    if not spec.prunable:
        raise CannotFilter(f"A {spec.how} join keeps the unmatched rows of both sides.")
    if not session.of(spark).has_jvm and session.of(spark).version < (4, 0):
        raise CannotFilter("Before Spark 4, Connect may resolve a filtered join otherwise.")
    # A stream can't be a build side, so of two sides that will do it comes first.
    first = max(spec.prunable, key=lambda side: spec.frames[side].isStreaming)
    roles = spec.roles(first if prune == "auto" else prune)
    stability = assess(roles.build)
    if stability.level > Level.PER_QUERY:
        raise CannotFilter(
            f"The build side depends on {stability.cause}, so the join could see keys that a "
            "filter didn't: read it from files, or use its localCheckpoint() throughout."
        )
    secret = given.secret if given and not options.secret else read_secret(spark, options.secret)
    pruning = Pruning(roles, options, secret, engine, given)
    if pruning.engine.name == "pandas" and stability.level == Level.FIXED:
        _require_no_file_name_above(spec, roles)
    joined = spec.checked_join(roles.side, pruning.probe(stability.level > Level.FIXED))
    return explaining.explained_by(joined, partial(_explanation, pruning))


def _require_no_file_name_above(spec: JoinSpec, roles: Roles) -> None:
    """Spark allows `input_file_name` above a join only if it reads one table, and shuffles none."""
    if roles.probe.isStreaming or assess(roles.probe).level == Level.FIXED:
        return
    plan = session.of(roles.probe.sparkSession).plan_text(spec.plain.alias("lbf"))
    if not re.match(r"(?s)((?!Join).)*(SortMerge|ShuffledHash)Join", plan):
        raise CannotFilter(
            "The probe is not shuffled, and a pandas UDF would upset input_file_name()."
        )


@contextmanager
def _failures_refused() -> Iterator[None]:
    """The plain join may never read the row that failed here. If it does, it fails by itself."""
    try:
        with session.executor_errors():
            yield
    except LbfError:
        raise
    except Exception as error:
        raise CannotFilter(f"Reading the keys failed: {session.gist(error)}.") from error


def _plain(spec: JoinSpec, code: str, reason: str) -> DataFrame:
    log.warning("Running the plain join. %s", reason)
    seen = SeenJoin(*SIDES, "", reason, code == "CannotFilter", f"left with right. {reason}", code)
    return explaining.explained_by(spec.plain, lambda: Explanation([], [seen]))


def _explanation(pruning: Pruning) -> Explanation:
    roles, size = pruning.roles, len(pruning.deployment.structure.data)
    probe, build = roles.side, SIDES[1 - SIDES.index(roles.side)]
    build_keys, probe_keys = (
        ", ".join(key.name for key in keys) for keys in (roles.build_keys, roles.probe_keys)
    )
    kind, note = f"built, {pruning.engine.name} engine", " ".join(pruning.notes)
    tally = pruning.deployment.counts()
    tested, kept = (None, None) if tally is None or not tally[0] else map(int, tally[:2])
    text = f"{build} ({build_keys}) -> {probe} ({probe_keys}), {kind}, {size_text(size)}"
    if tested and kept is not None:
        text += f", kept {kept:,} of {tested:,} rows tested ({percent(kept / tested)})"
    placed = PlacedFilter(build, build_keys, probe, probe_keys, note, kind, size)
    placed = replace(
        placed, tested=tested, kept=kept, description=f"{text}. {note}" if note else text
    )
    return Explanation([placed], [SeenJoin(*SIDES, probe_keys, "", False)])
