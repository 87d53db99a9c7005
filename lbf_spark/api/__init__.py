"""The public calls. Spark is imported only by those that need it."""

from lbf_spark.api.filters import _opened

__all__ = ["_opened"]  # A pickled filter names this function, by this module.
