"""`enable` and `disable`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

from pyspark.sql import SparkSession

from lbf_spark.errors import LbfError, SecretError
from lbf_spark.filter.options import Options
from lbf_spark.options import OF_THE_PLUGIN, PROPERTY_PREFIX, from_properties
from lbf_spark.plugin import loading
from lbf_spark.secret import HOW_TO_SET, sources
from lbf_spark.spark import session
from lbf_spark.spark.shipping import secrets, storage

_replaced: WeakKeyDictionary[object, dict[str, str | None]] = WeakKeyDictionary()


def enable(spark: SparkSession, options: Mapping[str, Any]) -> None:
    settings = _as_text(options)
    Options.of({}, session.settings(spark) | from_properties(settings))
    plugin = loading.load(spark)
    _restore(spark)
    in_force = session.settings(spark) | settings
    if plugin and in_force.get("filters"):
        settings["filters"] = storage.readable_folder(spark, in_force["filters"])
        _hand_over_secret(spark, plugin, in_force.get("secret"))
    before = _replaced.setdefault(spark, {})
    for name, text in settings.items():
        before[name] = spark.conf.get(PROPERTY_PREFIX + name, None)
        spark.conf.set(PROPERTY_PREFIX + name, text)
    spark.conf.set(PROPERTY_PREFIX + "enabled", "true")


def disable(spark: SparkSession) -> None:
    _restore(spark)
    spark.conf.set(PROPERTY_PREFIX + "enabled", "false")


def _hand_over_secret(spark: SparkSession, plugin: Any, reference: str | None) -> None:
    secret = secrets.read_secret(spark, reference)
    if secret.is_throwaway:
        raise SecretError(
            f"Stored filters open only with the secret that built them: {HOW_TO_SET}."
        )
    references = sources(reference or secret.origin)
    with secrets.unlogged_gateway():
        for name, each in zip(references, (secret, *secret.older), strict=True):
            plugin.remember(name, each.value)


def _restore(spark: SparkSession) -> None:
    """An option of `enable` lasts until the next `enable` or `disable`."""
    for name, text in _replaced.pop(spark, {}).items():
        if text is None:
            spark.conf.unset(PROPERTY_PREFIX + name)
        else:
            spark.conf.set(PROPERTY_PREFIX + name, text)


def _as_text(options: Mapping[str, Any]) -> dict[str, str]:
    settings = {}
    for name in (option.name for option in OF_THE_PLUGIN):
        if (value := options[name]) is None:
            continue
        if name == "secret":  # It becomes a property, which Spark logs.
            references = sources(value)
            if any(map(callable, references)):
                raise LbfError(
                    "The plugin's secret is env:NAME, file:PATH, conf:KEY or hadoop:ALIAS."
                )
            value = ",".join(map(str, references))
        settings[name] = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    return settings
