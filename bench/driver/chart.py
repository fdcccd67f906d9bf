"""A grid of small bar charts in SVG, each on a linear scale of its own."""
from html import escape

from .model import Results, Row
from .report import number

COLUMNS = 3
PANEL_WIDTH = 300
LABEL_WIDTH = 72
BAR_WIDTH = 160  # of the longest; its figure goes to the right
LINE = 22
MARGIN = 20
OURS, SHARED, PRIVATE, INK = "#1565c0", "#e69f00", "#a7b0ba", "#1f2328"
COLOURS = {"bufpool": OURS, "Boost": SHARED, "iceoryx": SHARED, "DPDK": SHARED}
LEGEND = {"bufpool": OURS, "other shared-memory pools": SHARED,
          "one process only, or a baseline": PRIVATE}


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}"{style}>{escape(words)}</text>'


def bar(x: float, y: float, width: float, colour: str) -> str:
    """Level with text whose baseline is `y`."""
    return f'<rect x="{x:.0f}" y="{y - 11:.0f}" width="{width:.1f}" height="14" fill="{colour}"/>'


def panel(x: int, y: int, title: str, row: Row, results: Results) -> list[str]:
    medians = {label: results.median(cell) for label, cell in row.items()}
    longest = max(median or 0 for median in medians.values())
    parts = [text(x, y, title, ' font-size="14" font-weight="bold"')]
    for label in sorted(medians, key=lambda label: medians[label] or float("inf")):
        y += LINE
        median = medians[label]
        weight = ' font-weight="bold"' if label == "bufpool" else ""
        width = max(BAR_WIDTH * median / longest, 1) if median else 0
        parts += [text(x + LABEL_WIDTH - 8, y, label, ' text-anchor="end"' + weight),
                  bar(x + LABEL_WIDTH, y, width, COLOURS.get(label, PRIVATE)),
                  text(x + LABEL_WIDTH + width + 6, y,
                       "failed" if median is None else number(median), weight)]
    return parts


def chart(panels: dict[str, Row], results: Results) -> str:
    title = "Nanoseconds for each buffer; shorter is faster"
    parts = [text(MARGIN, MARGIN + 12, title, ' font-size="17" font-weight="bold"')]
    x, y = MARGIN, MARGIN + 12 + LINE + 4
    for label, colour in LEGEND.items():
        parts += [bar(x, y, 14, colour), text(x + 20, y, label)]
        x += 48 + 7 * len(label)

    titles = list(panels)
    for first in range(0, len(titles), COLUMNS):
        shown = titles[first:first + COLUMNS]
        y += 2 * LINE
        for index, name in enumerate(shown):
            parts += panel(MARGIN + index * PANEL_WIDTH, y, name, panels[name], results)
        y += LINE * max(len(panels[name]) for name in shown)

    width, height = MARGIN + COLUMNS * PANEL_WIDTH, y + MARGIN
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="{INK}">',
        f"<title>{title}</title>", f'<rect width="{width}" height="{height}" fill="#fff"/>',
        *parts, "</svg>\n"])
