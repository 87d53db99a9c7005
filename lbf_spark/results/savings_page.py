"""The report of what was saved, as one HTML page."""

from __future__ import annotations

from html import escape

from lbf_spark.display import pages
from lbf_spark.results.savings import Advice, ReasonLeftAlone, Savings

_STYLE = """
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(9em, 1fr)); gap: .7em }
.figures div { border: 1px solid #8886; border-radius: 6px; padding: .6em .8em;
  font-size: 13px }
.figures b { display: block; font-size: 19px; overflow-wrap: anywhere } small { opacity: .7 }
.share { height: .45em; min-width: 2px; background: #2a7de1 }
th { white-space: normal } td:first-child { min-width: 22em }
h3 { font-size: 1em; margin: 1.4em 0 .3em } p, dl { margin: .4em 0 } dt { text-align: right }
h3, li, pre, td:first-child { overflow-wrap: anywhere } pre { white-space: pre-wrap; margin: 0 }
"""


def page(savings: Savings) -> str:
    figures = "".join(
        f"<div>{name}<b>{value}</b><small>{how}</small></div>"
        for name, value, how in savings.total.figures()
    )
    most_rows = max((reason.rows for reason in savings.left_alone), default=0)
    sections = {
        "Advice": "".join(map(_advice, savings.shown_advice)),
        "Joins left alone, by the rows that entered them": "".join(
            _reason(reason, most_rows) for reason in savings.left_alone
        ),
        "Applications": pages.table(savings.table()),
        "Warnings": "".join(f"<p>{escape(text)}</p>" for text in savings.warnings()),
    }
    body = "".join(f"<section><h2>{k}</h2>{html}</section>" for k, html in sections.items() if html)
    return pages.document(savings.title, _STYLE, f'<div class="figures">{figures}</div>{body}')


def _advice(advice: Advice) -> str:
    command = f"<p>Run:</p><pre>{escape(advice.index_command)}</pre>"
    return f"<h3>{escape(advice.title)}</h3><p>{advice.evidence}</p>{command}"


def _reason(reason: ReasonLeftAlone, most_rows: int) -> str:
    cure = [("Cure", reason.cure)] * bool(reason.cure)
    bar = f'<div class="share" style="width:{100 * reason.rows / most_rows:.1f}%"></div>'
    return f"<h3>{escape(reason.title)}</h3>{bar}{pages.facts(reason.shown() + cure)}"
