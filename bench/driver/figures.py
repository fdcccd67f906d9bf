"""Reads the page of full results, the only record of a run, and compares its figures."""
import re
from dataclasses import dataclass, field

MAX_SPREAD_PERCENT = 25


@dataclass(frozen=True)
class Figure:
    median: float
    spread_percent: int  # 0 for what is measured only once


Cells = dict[str, Figure | str]  # by column; "failed" or "skipped" where there is no figure


def parse_figure(text: str) -> Figure | str:
    """The inverse of report.cell_text()."""
    if text in ("failed", "skipped"):
        return text
    match = re.fullmatch(r"([\d,.e-]+)x?(?: ±(\d+)%)?", text)
    if not match:
        raise ValueError(f"{text!r} in the full results is not a figure")
    return Figure(float(match[1].replace(",", "")), int(match[2] or 0))


def parse_rows(page: str) -> dict[tuple[str, str], Cells]:
    """Every row, by its table's title and its own label."""
    rows = {}
    for table in re.findall(r"(?:^\|.*\n)+", page, re.M):
        (title, *columns), _, *body = (
            [cell.strip() for cell in line[1:-1].split("|")] for line in table.splitlines())
        for label, *cells in body:
            rows[title, label] = {column: parse_figure(text)
                                  for column, text in zip(columns, cells) if text}
    return rows


@dataclass
class Line:
    """A row of the summary, and the row of the full results that it is made from."""

    label: str
    table: str
    row: str
    unit: str  # one that ends in "/s" is a rate, whose inverse is the time
    columns: dict[str, str] = field(default_factory=dict)  # for subjects named otherwise there
    charted: bool = False


@dataclass
class Comparison:
    """A line's steady figures: bufpool's own, and its time over that of each peer."""

    line: Line
    ours: float | None = None
    ratios: dict[str, float] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # each with its reason


def compare(line: Line, peers: tuple[str, ...], rows: dict[tuple[str, str], Cells]) -> Comparison:
    if (line.table, line.row) not in rows:
        raise ValueError(f"the full results have no row {line.row!r} in {line.table!r}")
    cells = rows[line.table, line.row]
    result = Comparison(line)

    def steady(subject: str, name: str) -> float | None:
        figure = cells[line.columns.get(subject, subject)]
        if isinstance(figure, Figure) and figure.spread_percent <= MAX_SPREAD_PERCENT:
            return figure.median
        reason = f"±{figure.spread_percent}%" if isinstance(figure, Figure) else figure
        result.left_out.append(f"{name} ({reason})")
        return None

    result.ours = ours = steady("bufpool", line.label)
    for peer in peers:
        if ours and line.columns.get(peer, peer) in cells and (
                theirs := steady(peer, f"{line.label}, beside {peer}")):
            result.ratios[peer] = theirs / ours if line.unit.endswith("/s") else ours / theirs
    return result
