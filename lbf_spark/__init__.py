"""A learned, keyed join filter for Apache Spark."""

from lbf_spark.api import (
    Filter,
    build,
    compare,
    disable,
    enable,
    explain,
    from_keys,
    index,
    join,
    load,
    plan_join,
    prefilter,
    refresh,
)
from lbf_spark.errors import LbfError

__all__ = [
    "Filter",
    "LbfError",
    "build",
    "compare",
    "disable",
    "enable",
    "explain",
    "from_keys",
    "index",
    "join",
    "load",
    "plan_join",
    "prefilter",
    "refresh",
]
