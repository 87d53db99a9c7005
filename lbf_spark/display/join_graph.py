"""Draw a query's tables, filters and other joins as SVG."""

from __future__ import annotations

from html import escape

_WIDTH, _HEIGHT, _GAP_X, _GAP_Y = 104, 26, 56, 34
_COLOUR = "#2a7de1"
_LONGEST_NAME = 15


def draw(arrows: list[tuple[str, str, str]], lines: list[tuple[str, str]]) -> str:
    """`arrows` are source, target and caption. A table stands right of those that filter it."""
    columns: dict[str, int] = {}
    for source, target, _ in arrows:
        columns.setdefault(source, columns.get(target, 1) - 1)
        columns.setdefault(target, columns[source] + 1)
    for left, right in lines:
        columns.setdefault(left, columns.get(right, 1) - 1)
        columns.setdefault(right, columns[left] + 1)
    if not columns:
        return ""
    first, centres = min(columns.values()), {}
    for at, (name, column) in enumerate(columns.items()):
        row = list(columns.values())[:at].count(column)
        x = (column - first) * (_WIDTH + _GAP_X) + _WIDTH // 2 + 1
        centres[name] = x, row * (_HEIGHT + _GAP_Y) + _HEIGHT + 20
    shapes = [_link(centres[a], centres[b], None) for a, b in lines if a != b]
    shapes += [_link(centres[a], centres[b], caption) for a, b, caption in arrows if a != b]
    shapes += [_box(name, *centre) for name, centre in centres.items()]
    width = max(x for x, _ in centres.values()) + _WIDTH
    height = max(y for _, y in centres.values()) + _HEIGHT + 20
    return (
        f'<svg viewBox="0 0 {width} {height}" width="{width}" style="display:block;max-width:100%" '
        'font-size="12" text-anchor="middle" fill="currentColor" aria-label="join graph">'
        '<marker id="lbf-arrow" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" '
        f'markerHeight="6" orient="auto"><path d="M0 0L8 4L0 8z" fill="{_COLOUR}"/></marker>'
        f"{''.join(shapes)}</svg>"
    )


def _box(name: str, x: int, y: int) -> str:
    shown = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
    return (
        f'<g><title>{escape(name)}</title><rect x="{x - _WIDTH // 2}" y="{y - _HEIGHT // 2}" '
        f'width="{_WIDTH}" height="{_HEIGHT}" rx="5" fill="#8882" stroke="#888"/>'
        f'<text x="{x}" y="{y + 4}">{escape(shown)}</text></g>'
    )


def _link(start: tuple[int, int], end: tuple[int, int], caption: str | None) -> str:
    """Between neighbours it runs straight; backward or further it bends round the boxes."""
    (x1, y1), (x2, y2) = start, end
    side = _WIDTH // 2 * ((x2 > x1) - (x2 < x1))
    drop = 0 if side else _HEIGHT // 2 * (1 if y2 > y1 else -1)
    bend = 0 if 0 <= x2 - x1 <= _WIDTH + _GAP_X else 60 if x2 < x1 or y1 != y2 else -60
    x, y = (x1 + x2) // 2, (y1 + y2) // 2
    path = f'<path d="M{x1 + side} {y1 + drop}Q{x} {y + bend} {x2 - side} {y2 - drop}" fill="none" '
    if caption is None:
        return path + 'stroke="#888" stroke-dasharray="3 3"/>'
    x += 16 * (not bend and y1 != y2)  # Beside a slanting line, not across it
    label = f'<text x="{x}" y="{y + bend // 2 - 5}" font-size="10">{escape(caption)}</text>'
    return path + f'stroke="{_COLOUR}" stroke-width="1.5" marker-end="url(#lbf-arrow)"/>' + label
