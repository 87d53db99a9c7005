"""A call to `join` or `prefilter`, with its arguments and `spark.lbf.*` settings resolved."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lbf_spark.filter.options import Options, check_choice, from_text
from lbf_spark.secret import Secret
from lbf_spark.spark import session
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
    engine: str  # The one at hand
    stored: Deployment | None

    @classmethod
    def of(cls, spec: JoinSpec, arguments: Mapping[str, Any], stored: Deployment | None) -> Request:
        spark = spec.plain.sparkSession
        conf = session.settings(spark)
        chosen: dict[str, Any] = dict(_DEFAULTS)
        chosen |= {name: from_text(name, conf[name]) for name in _DEFAULTS if name in conf}
        chosen |= {name: arguments[name] for name in _DEFAULTS if arguments.get(name) is not None}
        prune, force, wanted = chosen.values()
        check_choice("prune", prune, ["auto", *SIDES])
        options = Options.of({k: v for k, v in arguments.items() if k not in _DEFAULTS}, conf)
        secret = (
            stored.secret if stored and not options.secret else read_secret(spark, options.secret)
        )
        needs_python = bool(stored and stored.structure.routing.model.drift)
        engine = engines.choose(spark, wanted, needs_python).name
        return cls(spec, options, secret, prune, bool(force), wanted, engine, stored)

    @property
    def stored_keys(self) -> float:
        if self.stored is None:
            return math.inf
        return sum(entry.keys for shard in self.stored.structure.entries for entry in shard)
