"""A learned, keyed join filter for Apache Spark."""

from lbf_spark.api.building import build, from_keys, refresh
from lbf_spark.api.filters import Filter, Refreshed, load
from lbf_spark.api.indexing import index
from lbf_spark.api.inspecting import attack, inspect
from lbf_spark.api.joining import join, prefilter
from lbf_spark.api.queries import compare, disable, enable, explain
from lbf_spark.errors import CannotFilter, FormatError, LbfError, SecretError
from lbf_spark.indexes.card import IndexCard
from lbf_spark.results.comparison import Comparison
from lbf_spark.results.explanation import Explanation, PlacedFilter, SeenJoin, UsedIndex
from lbf_spark.results.metrics import Metrics
from lbf_spark.results.report import Report
from lbf_spark.version import __version__

__all__ = [
    "CannotFilter",
    "Comparison",
    "Explanation",
    "Filter",
    "FormatError",
    "IndexCard",
    "LbfError",
    "Metrics",
    "PlacedFilter",
    "Refreshed",
    "Report",
    "SecretError",
    "SeenJoin",
    "UsedIndex",
    "__version__",
    "attack",
    "build",
    "compare",
    "disable",
    "enable",
    "explain",
    "from_keys",
    "index",
    "inspect",
    "join",
    "load",
    "prefilter",
    "refresh",
]
