"""A comparison as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

from lbf_spark.display import pages
from lbf_spark.results.explanation import Explanation

_STYLE = """
.chart { display: grid; grid-template-columns: fit-content(30%) 1fr;
  gap: .6em 1em; align-items: center }
.chart > a { overflow-wrap: anywhere } .bars { padding-right: 5em }
.bar { height: 1.1em; margin: 2px 0; position: relative; font-size: 13px; line-height: 1.1 }
.bar i { position: absolute; top: 45%; height: 2px; background: currentColor }
.bar b, .bar span { position: absolute; height: 100%; white-space: nowrap }
.bar span { padding-left: .5em } .off { background: #999 } .on { background: #2a7de1 }
.key { display: inline-block; width: .8em; height: .8em }
"""


class Bars(NamedTuple):
    """A query's median, fastest and slowest seconds."""

    section: int
    name: str
    off: tuple[float, ...]
    on: tuple[float, ...]


def page(
    facts: list[tuple[str, str]],
    bars: list[Bars],
    table: list[list[str]],
    queries: list[tuple[str, str, Explanation | None, str]],
) -> str:
    sections = "".join(_section(at, *each) for at, each in enumerate(queries))
    body = f"{pages.facts(facts)}{_chart(bars) if bars else ''}{pages.table(table)}{sections}"
    return pages.document("lbf-spark comparison", _STYLE, body)


def _chart(timed: list[Bars]) -> str:
    longest = max(max(*each.off, *each.on) for each in timed)

    def bar(kind: str, times: tuple[float, ...]) -> str:
        width, low, high = (100 * seconds / longest for seconds in times)
        return (
            f'<div class="bar"><b class="{kind}" style="width:{width:.1f}%"></b>'
            f'<i style="left:{low:.1f}%;width:{high - low:.1f}%"></i>'
            f'<span style="left:{high:.1f}%">{times[0]:.2f} s</span></div>'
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


def _section(at: int, name: str, remark: str, explanation: Explanation | None, sql: str) -> str:
    parts = [f"<h2>{escape(name)}</h2>", remark and f"<p>{escape(remark)}</p>"]
    if explanation:
        parts += [
            f'<div class="wide">{explanation.drawing()}</div>',
            pages.facts(explanation.facts()),
        ]
    parts.append(sql and f"<details><summary>SQL</summary><pre>{escape(sql)}</pre></details>")
    return f'<section id="query-{at}">{"".join(parts)}</section>'
