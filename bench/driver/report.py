"""The results as Markdown, whose tables also line up in a terminal."""
from statistics import median

from .model import Group, Results, Table, Target


def number(value: float) -> str:
    """Three digits, or all those before the point."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:.3g}"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    return "\n".join(
        "| " + " | ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) + " |"
        for line in (header, rule, *rows))


def summary(values: list[float], unit: str = "") -> str:
    """The median, and half the range as a share of it."""
    if not values:
        return "failed"
    middle = median(values)
    if len(values) == 1 or middle == 0:
        return number(middle) + unit
    return f"{number(middle)}{unit} ±{50 * (max(values) - min(values)) / middle:.0f}%"


def table_text(table: Table, results: Results) -> str:
    columns = table.columns()
    return markdown([table.title, *columns],
                    [[label, *(summary(results.values(row[column])) if column in row else ""
                               for column in columns)]
                     for label, row in table.rows.items()])


def target_row(target: Target, results: Results) -> list[str]:
    values = results.outcomes(target)
    measured = summary(values, target.unit)
    if not values and all(results.values(cell) for cell in target.over + target.under):
        return [target.label, "in no round", f"{target.test} {target.bound:g}{target.unit}", ""]
    if target.test == "report":
        return [target.label, measured, "", ""]
    verdict = "met" if values and target.met(median(values)) else "MISSED"
    return [target.label, measured, f"{target.test} {target.bound:g}{target.unit}", verdict]


def report(groups: list[Group], results: Results) -> str:
    parts = [table_text(table, results) for group in groups for table in group.tables]
    targets = [target_row(target, results) for group in groups for target in group.targets]
    if targets:
        parts.append(markdown(["Target", "measured", "wanted", "verdict"], targets))
    if results.failures:
        parts.append("These measurements failed:\n\n" + "\n".join(
            f"- `{probe}`: {cause}" for probe, cause in results.failures.items()))
    return "\n\n".join(parts)
