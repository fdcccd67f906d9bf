"""A bar chart of ratios in SVG. Its scale is logarithmic, and every bar starts at 1."""
import math
from html import escape

from .report import ratio

TITLE = "bufpool's time over the peer's"
WIDTH, MARGIN, LINE, GAP = 760, 16, 16, 8
PEERS_RIGHT = 350  # where the peers' names end
BARS_LEFT, BARS_RIGHT = 400, 704  # the figures go outside these
FASTER, SLOWER, INK, GRID = "#1565c0", "#e69f00", "#1f2328", "#d0d7de"


def text(x: float, y: float, words: str, anchor: str = "start", style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{style}>{escape(words)}</text>'


def rect(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def chart(workloads: dict[str, dict[str, float]]) -> str:
    """`workloads` has a ratio for each peer."""
    logs = [math.log10(value) for ratios in workloads.values() for value in ratios.values()]
    low, high = min([-1, *logs]), max([1, *logs])

    def x_of(value: float) -> float:
        return BARS_LEFT + (BARS_RIGHT - BARS_LEFT) * (math.log10(value) - low) / (high - low)

    one = x_of(1)
    y = top = MARGIN + LINE + GAP
    bars = []
    for workload, ratios in workloads.items():
        bars += [rect(MARGIN, y, WIDTH - 2 * MARGIN, 1, GRID),
                 text(MARGIN, y + LINE, workload)]
        for peer, value in ratios.items():
            y += LINE
            end = x_of(value)
            colour, anchor, offset = (FASTER, "end", -5) if value < 1 else (SLOWER, "start", 5)
            bars += [text(PEERS_RIGHT, y, peer, "end"),
                     rect(min(one, end), y - 10, abs(end - one), 12, colour),
                     text(end + offset, y, ratio(value), anchor)]
        y += GAP

    axis = [rect(one, top, 1, y - top, INK), rect(MARGIN, y, WIDTH - 2 * MARGIN, 1, GRID),
            *(text(x_of(10 ** power), y + LINE, f"{10 ** power:g}", "middle")
              for power in range(math.ceil(low), math.floor(high) + 1))]
    heading = [text(MARGIN, top - GAP, TITLE, style=' font-size="15" font-weight="bold"'),
               text(one - GAP, top - GAP, "bufpool is faster", "end"),
               text(one + GAP, top - GAP, "bufpool is slower")]
    height = y + LINE + MARGIN
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" fill="{INK}">',
        f"<title>{TITLE}</title>", rect(0, 0, WIDTH, height, "#fff"),
        *heading, *bars, *axis, "</svg>\n"])
