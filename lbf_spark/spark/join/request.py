"""A call to `join` or `prefilter`, with its arguments and `spark.lbf.*` settings resolved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from lbf_spark.filter.options import Options, check_choice, from_text
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.frames.stability import Level
from lbf_spark.spark.join.sides import SIDES, JoinSpec
from lbf_spark.spark.probe import engines
from lbf_spark.spark.probe.deployment import Deployment
from lbf_spark.spark.shipping.secrets import read_secret

_DEFAULTS = {"prune": "auto", "force": False, "engine": "auto"}


@dataclass(frozen=True)
class Request:
    spec: JoinSpec
    options: Options
    secret: Secret
    prune: str
    force: bool
    wanted_engine: str
    stored: Deployment | None
    is_prefilter: bool = False
    runs_at_once: bool = False  # In a job, where nothing can refresh a list of files
    left_path: str | None = None  # In a job, where the left side is just these Parquet files

    @classmethod
    def of(cls, spec: JoinSpec, arguments: Mapping[str, Any], stored: Deployment | None) -> Request:
        spark = spec.plain.sparkSession
        conf = session.settings(spark)
        chosen: dict[str, Any] = dict(_DEFAULTS)
        chosen |= {name: from_text(name, conf[name]) for name in _DEFAULTS if name in conf}
        chosen |= {name: arguments[name] for name in _DEFAULTS if arguments.get(name) is not None}
        prune, force, wanted = chosen.values()
        check_choice("prune", prune, ["auto", *SIDES])
        check_choice("engine", wanted, engines.ENGINES)
        options = Options.of({k: v for k, v in arguments.items() if k not in _DEFAULTS}, conf)
        secret = (
            stored.secret if stored and not options.secret else read_secret(spark, options.secret)
        )
        return cls(spec, options, secret, prune, bool(force), wanted, stored)

    @cached_property
    def engine(self) -> str:
        """The one at hand."""
        needs_python = bool(self.stored and self.stored.structure.routing.model.drift)
        return engines.choose(self.spec.plain.sparkSession, self.wanted_engine, needs_python).name

    @property
    def suits_plugin(self) -> bool:
        """It asks for nothing that only a built filter has. The plugin drops no row of a stream."""
        rest = replace(self.options, fpr=None, worst_case_fpr=None, secret=None)
        needs_python = self.stored or self.wanted_engine == "pandas" or self.spec.plain.isStreaming
        return not needs_python and rest in (Options(), Options(regions=1))

    def reads_files(self, side: str) -> bool:
        """Whether Python workers read this side themselves, as `read_parquet` does."""
        return self.engine == "pandas" and side == "left" and self.left_path is not None

    def costed_engine(self, side: str) -> str:
        return "jvm" if self.reads_files(side) else self.engine

    @property
    def riskiest_source(self) -> Level:
        """`prefilter` trusts its caller not to write to a source while the query runs."""
        return Level.LIVE if self.is_prefilter else Level.PER_QUERY
