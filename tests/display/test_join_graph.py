import random
from itertools import combinations
from xml.etree import ElementTree

import pytest

from lbf_spark.display.join_graph import draw


def boxes(svg):
    """Of each table and each caption: left, top, right, bottom."""
    for rect in svg.iter("rect"):
        x, y, width, height = (float(rect.get(name)) for name in ("x", "y", "width", "height"))
        yield x, y, x + width, y + height
    for text in svg.findall("text[@text-anchor='end']"):
        x, y = float(text.get("x")), float(text.get("y"))
        yield x - 6.1 * len(text.text), y - 10, x, y


@pytest.mark.parametrize("seed", range(40))
def test_no_name_or_share_overlaps_another_and_every_filter_points_right(seed):
    dice = random.Random(seed)
    names = ["t" * dice.randrange(1, 40) + str(number) for number in range(10)]
    arrows = [(dice.choice(names), dice.choice(names), f"{n + 10}.5%") for n in range(12)]
    lines = [tuple(dice.sample(names, 2)) for _ in range(4)]
    svg = ElementTree.fromstring(draw(arrows, lines))
    width, height = map(float, svg.get("viewBox").split()[2:])
    found = list(boxes(svg))
    assert all(0 <= a < c <= width and 0 <= b < d <= height for a, b, c, d in found)
    for a, b in combinations(found, 2):
        assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]
    tables = [(group.find("title").text, group.find("rect")) for group in svg.iter("g")]
    for _, target, share in arrows:
        (caption,) = (text for text in svg.findall("text") if text.text == share)
        x, y = float(caption.get("x")) + 10, float(caption.get("y")) + 3
        assert target in [
            name
            for name, rect in tables
            if float(rect.get("x")) == x
            and 0 < y - float(rect.get("y")) < float(rect.get("height"))
        ]
