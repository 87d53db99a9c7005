"""The command that indexes a table."""

import json
import re
from typing import Annotated

import lbf_spark as lbf
from lbf_spark.cli import flags
from lbf_spark.cli.flags import Common, Data, Format, IndexOptions, Pairs, text


def index_table(
    *,
    table: Data,
    on: Annotated[list[str], text("The key: a column, a field, or such as lower(email).", "COL")],
    output: Annotated[str, text("The folder of filters and indexes.", "PATH")],
    probe: Annotated[str | None, text("Keys like those that will be looked up.", "PATH")] = None,
    options: IndexOptions,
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

    keys, source = flags.names(on), flags.source("table", table, table_format, table_option, common)
    probe_source = probe and flags.source("probe", probe, probe_format, probe_option, common)
    plain = [key for key in keys if not re.search(r"[.(]", key)]  # The others may be expressions.
    with common.session("index") as spark:
        frame, probed = source.read(spark, plain), None
        if probe_source:
            kinds = text_keys.types(frame, plain)
            probed = text_keys.typed(probe_source, probe_source.read(spark, plain), plain, kinds)
        card = lbf.index(frame, keys, output, probe=probed, secret=common.secret, **options)
    print(json.dumps(card.to_dict()) if common.as_json else card)
