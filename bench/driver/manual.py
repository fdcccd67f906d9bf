"""Writes the manual's page of full results, and from that page the summary and its chart."""
import re
import textwrap
from pathlib import Path

from .chart import chart
from .figures import Comparison, compare, parse_rows
from .report import markdown, number, ratio
from .summary import SECTIONS, Section

RESULTS, SUMMARY, CHART = "benchmark-results.md", "performance.md", "performance.svg"
INTRODUCTION = """\
# Benchmark results

`./dev bench --write-docs` writes this page; do not edit it. [Performance](performance.md) sums it
up, and [Benchmark](benchmark.md) defines the workloads. Each ratio here is taken within a round,
and its label says which way it points.
"""


def block(name: str) -> re.Pattern[str]:
    """Matches the generated text between a pair of the summary's markers."""
    return re.compile(f"(?<=<!-- {name}: begin -->\n).*?(?=<!-- {name}: end -->\n)", re.S)


def lost_markers(docs: Path) -> list[str]:
    page = (docs / SUMMARY).read_text(encoding="utf-8")
    return [name for name in ("setting", *SECTIONS) if not block(name).search(page)]


def table(section: Section, comparisons: list[Comparison]) -> str:
    text = markdown([section.title, "bufpool", *section.peers], [
        [each.line.label, f"{number(each.ours)} {each.line.unit}",
         *(ratio(each.ratios[peer]) if peer in each.ratios else "" for peer in section.peers)]
        for each in comparisons if each.ours])
    if left_out := [name for each in comparisons for name in each.left_out]:
        text += "\n\n" + textwrap.fill(f"Left out: {'; '.join(left_out)}.", 100)
    return text


def write_results(docs: Path, release: str, report: str) -> None:
    (docs / RESULTS).write_text(f"{INTRODUCTION}\n- Release: {release}.\n{report}\n",
                                encoding="utf-8")


def write_summary(docs: Path) -> None:
    if lost := lost_markers(docs):
        raise ValueError(f"{docs / SUMMARY} has lost the markers of {', '.join(lost)}")
    results = (docs / RESULTS).read_text(encoding="utf-8")
    rows = parse_rows(results)
    setting = re.findall(r"^- (?:Release|Hardware|System): .*", results, re.M)
    blocks = {"setting": "\n".join(setting)}
    charted: dict[str, dict[str, float]] = {}
    for name, section in SECTIONS.items():
        comparisons = [compare(line, section.peers, rows) for line in section.lines]
        blocks[name] = table(section, comparisons)
        charted |= {f"{section.title}: {each.line.label}": each.ratios
                    for each in comparisons if each.line.charted and each.ratios}

    page = (docs / SUMMARY).read_text(encoding="utf-8")
    for name, text in blocks.items():
        before, after = block(name).split(page, 1)
        page = f"{before}{text}\n\n{after}"
    (docs / SUMMARY).write_text(page, encoding="utf-8")
    (docs / CHART).write_text(chart(charted), encoding="utf-8")
