"""A comparison as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lbf_spark.display.comparison import Compared, Comparison, Runs

_STYLE = """
:root { color-scheme: light dark }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse } .wide { overflow-x: auto; margin: 1em 0 }
td, th { padding: .25em .7em; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #8884 }
td:first-child, th:first-child { text-align: left }
pre { background: #8881; padding: 1em; overflow-x: auto }
section { border-top: 1px solid #8886; margin-top: 2em } li, h2, p { overflow-wrap: anywhere }
.chart { display: grid; grid-template-columns: fit-content(30%) 1fr;
  gap: .6em 1em; align-items: center }
.chart > a { overflow-wrap: anywhere } .bars { padding-right: 5em }
.bar { height: 1.1em; margin: 2px 0; position: relative; font-size: 13px; line-height: 1.1 }
.bar i { position: absolute; top: 45%; height: 2px; background: currentColor }
.bar b, .bar span { position: absolute; height: 100%; white-space: nowrap }
.bar span { padding-left: .5em } .off { background: #999 } .on { background: #2a7de1 }
.key { display: inline-block; width: .8em; height: .8em }
"""


def page(comparison: Comparison) -> str:
    sections = "".join(_section(at, each) for at, each in enumerate(comparison.queries))
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>lbf-spark comparison</title><style>{_STYLE}</style>"
        f"<h1>lbf-spark comparison</h1><p>{escape(comparison.summary())}</p>"
        f"{_chart(comparison.queries)}{_table(comparison.table())}{sections}</html>\n"
    )


def _chart(queries: list[Compared]) -> str:
    timed = [
        (at, each.name, each.off, each.on)
        for at, each in enumerate(queries)
        if each.off and each.on
    ]
    if not timed:
        return ""
    longest = max(runs.extremes[1] for *_, off, on in timed for runs in (off, on))

    def bar(kind: str, runs: Runs) -> str:
        width, low, high = (100 * seconds / longest for seconds in (runs.seconds, *runs.extremes))
        return (
            f'<div class="bar"><b class="{kind}" style="width:{width:.1f}%"></b>'
            f'<i style="left:{low:.1f}%;width:{high - low:.1f}%"></i>'
            f'<span style="left:{high:.1f}%">{runs.seconds:.2f} s</span></div>'
        )

    rows = "".join(
        f'<a href="#query-{at}">{escape(name)}</a>'
        f'<div class="bars">{bar("off", off)}{bar("on", on)}</div>'
        for at, name, off, on in timed
    )
    return (
        '<p>Median time with the plugin <span class="key off"></span> off and <span class="key on">'
        f"</span> on. A line joins the fastest run and the slowest.</p>"
        f'<div class="chart">{rows}</div>'
    )


def _table(rows: list[list[str]]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td" if at else "th", cells) for at, cells in enumerate(rows))
    return f'<div class="wide"><table>{body}</table></div>' if rows else ""


def _section(at: int, query: Compared) -> str:
    parts = [f"<h2>{escape(query.name)}</h2>"]
    if query.remark:
        parts.append(f"<p><b>{query.result}:</b> {escape(query.remark)}</p>")
    if query.explanation:
        facts = (
            f"<li><b>{kind}:</b> {escape(text)}</li>" for kind, text in query.explanation.facts()
        )
        parts += [f'<div class="wide">{query.explanation.drawing()}</div>', "<ul>", *facts, "</ul>"]
    if query.text:
        parts.append(f"<details><summary>SQL</summary><pre>{escape(query.text)}</pre></details>")
    return f'<section id="query-{at}">{"".join(parts)}</section>'
