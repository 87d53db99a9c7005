"""The command that indexes a table, and what `inspect` and `audit` do with an index."""

import json
from typing import Annotated, Any

from lbf_spark import api
from lbf_spark.cli import flags
from lbf_spark.cli.flags import Common, Data, Format, KeyTable, Pairs, text
from lbf_spark.display.card import size_text
from lbf_spark.display.index_card import IndexCard
from lbf_spark.errors import LbfError
from lbf_spark.filter.options import from_text
from lbf_spark.indexes.manifest import Opened
from lbf_spark.indexes.settings import given_settings


def index_table(
    *,
    table: Data,
    on: Annotated[list[str], text("The key column; repeat it, or use commas, for several.", "COL")],
    output: Annotated[str, text("The folder of filters and indexes.", "PATH")],
    probe: Annotated[str | None, text("Keys like those that will be looked up.", "PATH")] = None,
    fpr: Annotated[str | None, text("Rate at which a new key opens a file (1e-6).", "RATE")] = None,
    worst_case_fpr: Annotated[
        str | None, text("The same for crafted keys (0.001).", "RATE")
    ] = None,
    model: Annotated[str | None, text("auto or none.", "NAME")] = None,
    table_format: Format = None,
    table_option: Pairs = None,
    probe_format: Format = None,
    probe_option: Pairs = None,
    common: Common,
) -> None:
    """Index which of a table's files hold which keys. Run it again to add new files.

    \b
    Examples:
      lbf-spark index --table events/ --on event_id --output filters/
      lbf-spark index --table table:lake.events --on shop,order_id --output s3a://lake/filters
    """
    from lbf_spark.cli import text_keys

    texts = {"fpr": fpr, "worst_case_fpr": worst_case_fpr, "model": model}
    options = {name: from_text(name, value) for name, value in texts.items() if value is not None}
    given_settings(options)
    keys, source = flags.names(on), flags.source("table", table, table_format, table_option, common)
    probe_source = probe and flags.source("probe", probe, probe_format, probe_option, common)
    with common.session("index") as spark:
        frame, probed = _read_table(spark, source, keys), None
        if probe_source:
            kinds = text_keys.types(frame, keys)
            probed = text_keys.typed(probe_source, probe_source.read(spark, keys), keys, kinds)
        card = api.index(frame, keys, output, probe=probed, secret=common.secret, **options)
    print(json.dumps(card.to_dict()) if common.as_json else card)


def described(spark: Any, path: str, common: Common) -> dict[str, Any]:
    """An index's facts, with how much of today's table it covers."""
    from lbf_spark.spark import session
    from lbf_spark.spark.indexing.folder import IndexFolder
    from lbf_spark.spark.indexing.table import Table

    name = {"name": path.rpartition("/")[2]}
    try:
        folder = IndexFolder(spark, path)
        opened = _opened(folder, common)
    except LbfError as error:
        return name | {"state": f"unusable: {error}"}
    index = folder.without_damaged_parts(opened.manifest)
    covered = files = 0
    try:
        table = Table.of_index(spark, index)
        files = table.file_count
        if table.columns == index.columns:
            covered = len(table.files.keys() & index.files.keys())
        state = f"covers {covered:,} of {files:,} files"
        state += "" if table.columns == index.columns else ", since its key is now read differently"
    except Exception as error:  # Spark has many errors for a table that is gone.
        state = f"table unreadable ({session.gist(error)})"
    card = IndexCard.of(path, opened, files, 0, 0).to_dict()
    facts = {key: card[key] for key in ("table", "columns", "keys", "regions", "table_files")}
    return name | facts | {"bytes": opened.nbytes, "files": covered, "state": state}


def summary(entry: dict[str, Any]) -> str:
    held = f"{entry['keys']:,} keys on {', '.join(entry['columns'])}, {size_text(entry['bytes'])}"
    return f"an index that {entry['state']}; {held}, of {entry['table']}"


def findings(
    spark: Any,
    path: str,
    table: KeyTable,
    common: Common,
    attack: tuple[float | None, int, int],
) -> list[Any]:
    """`attack` is the cap, if it is not the index's own; the guesses; and the seed."""
    from lbf_spark.audit import index_target, run
    from lbf_spark.spark.frames import columns
    from lbf_spark.spark.indexing.folder import IndexFolder
    from lbf_spark.spark.indexing.table import Table

    folder = IndexFolder(spark, path)
    opened = _opened(folder, common)
    index = opened.manifest
    names = flags.names(table.on) if table.on else [column.name for column in index.columns]
    indexed = Table(_read_table(spark, table.source(common), names), names)
    if not index.keys or not index.files.keys() <= indexed.files.keys():
        raise LbfError(
            "A key that the audit doesn't know of would count as a false positive: pass the "
            "index's own table as --keys, and bring the index up to date first."
        )
    keys = indexed.rows(list(index.files)).drop("file").dropna()
    cap, guesses, seed = attack
    return run.audit_index(
        index_target.of_index(opened, folder.read),
        index.fields,
        columns.collect(keys, index.fields),
        index.settings.worst_case_fpr if cap is None else cap,
        guesses,
        seed,
    )


def _opened(folder: Any, common: Common) -> Opened:
    opened: Opened | None = folder.newest(api._required_secret(common.secret))
    if opened is None:
        raise LbfError(f"{folder.path} holds no finished index: index the table.")
    return opened


def _read_table(spark: Any, source: Any, keys: list[str]) -> Any:
    """Read as plain Parquet, a Delta table's folder would get an index that no query uses."""
    from lbf_spark.spark.shipping import storage

    if source.format is None and not source.path.startswith("table:"):
        with storage.explained("reach", source.path):
            system, log = storage.locate(spark, f"{source.path.rstrip('/')}/_delta_log")
            source.format = "delta" if system.exists(log) else None
    return source.read(spark, keys)
