"""Writes the manual's page of full results, and from that page the summaries and the chart."""
import re
import textwrap
from pathlib import Path

from .chart import chart
from .figures import Comparison, compare, parse_rows
from .plan import MESSAGING, NATIVE, PARTS, PYTHON
from .report import markdown, number, ratio
from .summary import SECTIONS, Section

RESULTS, SUMMARY, CHART = "benchmark-results.md", "performance.md", "performance.svg"
INTRODUCTION = """\
# Benchmark results

`./dev bench --write-docs` writes this page; do not edit it. [Performance](performance.md) sums it
up, and [Benchmark](benchmark.md) defines the workloads. Each ratio here is taken within a round,
and its label says which way it points. Each of the parts is one run, on the machine it names.
"""

# The blocks that are generated in each page, by the names of their markers.
PAGES = {SUMMARY: ("setting", "messaging-setting", "python-setting",
                   *(name for name in SECTIONS if name not in ("pools", "video"))),
         "gstreamer.md": ("messaging-setting", "video"),
         "process-pools.md": ("python-setting", "pools"),
         "dataloader.md": ("python-setting", "dataloader")}
NOT_MEASURED = "{}: not measured yet. `./dev bench --write-docs` fills this in."


def block(name: str) -> re.Pattern[str]:
    """Matches the generated text between a pair of a page's markers."""
    return re.compile(f"(?<=<!-- {name}: begin -->\n).*?(?=<!-- {name}: end -->\n)", re.S)


def lost_markers(docs: Path) -> str:
    """An error message, or nothing."""
    for file, names in PAGES.items():
        page = (docs / file).read_text(encoding="utf-8")
        if lost := [name for name in names if not block(name).search(page)]:
            return f"{docs / file} has lost the markers of {', '.join(lost)}"
    return ""


def table(section: Section, comparisons: list[Comparison]) -> str:
    text = markdown([section.title, "bufpool", *section.peers], [
        [each.line.label, f"{number(each.ours)} {each.line.unit}",
         *(ratio(each.ratios[peer]) if peer in each.ratios else "" for peer in section.peers)]
        for each in comparisons if each.ours])
    if left_out := [name for each in comparisons for name in each.left_out]:
        text += "\n\n" + textwrap.fill(f"Left out: {'; '.join(left_out)}.", 100)
    return text


def read_parts(docs: Path) -> dict[str, str]:
    _, *pieces = re.split(r"\n## (.*)\n", (docs / RESULTS).read_text(encoding="utf-8"))
    return dict.fromkeys(PARTS, "") | dict(zip(pieces[::2], pieces[1::2]))


def write_results(docs: Path, part: str, release: str, report: str) -> None:
    """Replaces one part, and keeps the others."""
    parts = read_parts(docs) | {part: f"\n- Release: {release}.\n{report}\n"}
    (docs / RESULTS).write_text(
        INTRODUCTION + "".join(f"\n## {heading}\n{text}" for heading, text in parts.items()),
        encoding="utf-8")


def setting(part: str, *items: str) -> str:
    return "\n".join(re.findall(f"^- (?:{'|'.join(items)}): .*", part, re.M))


def write_summary(docs: Path) -> None:
    if lost := lost_markers(docs):
        raise ValueError(lost)
    parts = read_parts(docs)
    rows = parse_rows("".join(parts.values()))
    titles = {title for title, _ in rows}
    blocks = {"setting": setting(parts[NATIVE], "Release", "Hardware", "System"),
              "messaging-setting": setting(parts[MESSAGING], "Hardware", "System", "Peers"),
              "python-setting": setting(parts[PYTHON], "Release", "Hardware", "System", "Peers")}
    charted: dict[str, dict[str, float]] = {}
    for name, section in SECTIONS.items():
        if not any(line.table in titles for line in section.lines):  # a group newer than the run
            blocks[name] = NOT_MEASURED.format(section.title)
            continue
        comparisons = [compare(line, section.peers, rows) for line in section.lines]
        blocks[name] = table(section, comparisons)
        charted |= {f"{section.title}: {each.line.label}": each.ratios
                    for each in comparisons if each.line.charted and each.ratios}

    for file, names in PAGES.items():
        page = (docs / file).read_text(encoding="utf-8")
        for name in names:
            before, after = block(name).split(page, 1)
            page = f"{before}{blocks[name]}\n\n{after}"
        (docs / file).write_text(page, encoding="utf-8")
    (docs / CHART).write_text(chart(charted), encoding="utf-8")
