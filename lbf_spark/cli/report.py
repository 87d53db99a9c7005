"""The command that reads Spark's event logs."""

import json
import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lbf_spark.cli.flags import text
from lbf_spark.errors import LbfError
from lbf_spark.filter import disk
from lbf_spark.results.savings_page import page


def report(
    paths: Annotated[
        list[str], Argument(help="Event logs, or folders of them.", metavar="LOGS...")
    ],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    html: Annotated[Path | None, text("Also write a page.", "PATH")] = None,
) -> None:
    """Say what the plugin saved, which joins it left alone, and what to index. Needs no Spark.

    \b
    Example:
      lbf-spark report event-logs/ --html report.html
    """
    from lbf_spark.eventlog.finding import logs_under
    from lbf_spark.eventlog.reporting import savings_in

    # A log that two of the paths lead to counts once.
    logs = {log.path: log for path in paths for log in logs_under(path)}
    if html:
        _check_page(html, [file for log in logs.values() for file in log.files])
    savings = savings_in(list(logs.values()))
    if html:
        disk.write_whole(str(html), page(savings).encode(errors="replace"))
    print(json.dumps(savings.to_dict()) if as_json else savings)


def _check_page(html: Path, logs: list[str]) -> None:
    if html.is_dir() or not os.access(html.absolute().parent, os.W_OK):
        raise LbfError(f"Can't write {html}: give --html a file in a folder that exists.")
    if os.path.abspath(html) in logs and html.suffix != ".html":  # Last night's page may be there.
        raise LbfError(f"{html} is one of the logs: give --html another name.")
