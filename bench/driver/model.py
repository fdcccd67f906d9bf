"""Measurements, and the tables and targets that are made of them."""
from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, field
from typing import Iterator, Literal

Figures = dict[str, float]


def mean(values: list[float]) -> float:
    """The geometric mean, which is 1 for no values and 0 if one of them is."""
    return math.prod(math.pow(value, 1 / len(values)) for value in values)


class Failure(Exception):
    """A measurement that could not be made; the text says why."""


class Skipped(Failure):
    """One that is not allowed on this machine, which is no fault of the run."""


@dataclass(frozen=True)
class Probe:
    """One run of one workload on one subject. Equal probes are run once in a round."""

    subject: str
    workload: str
    words: tuple[str, ...] = ()
    repeated: bool = True  # false where every round would give the same

    def __str__(self) -> str:
        return " ".join((self.subject, self.workload, *self.words))

    def __getitem__(self, figure: str) -> Cell:
        return Cell(self, figure)


@dataclass(frozen=True)
class Cell:
    probe: Probe
    figure: str


Row = dict[str, Cell]  # by column


@dataclass
class Table:
    title: str
    rows: dict[str, Row]
    base: str = ""  # a column; the others are then also shown as ratios to it

    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows.values() for column in row))


@dataclass
class Within:
    """Chooses the rounds in which all of these cells were at least `low` and below `high`."""

    cells: list[Cell]
    low: float
    high: float


@dataclass
class Target:
    """The geometric mean of `over`, divided by that of `under` if any, against a bound."""

    label: str
    over: list[Cell]
    under: list[Cell]
    test: Literal["at most", "at least", "above", "below", "report"]
    bound: float = 0
    unit: str = "x"
    within: Within | None = None

    def met(self, value: float) -> bool:
        return {"at most": value <= self.bound, "at least": value >= self.bound,
                "above": value > self.bound, "below": value < self.bound}[self.test]


@dataclass
class Group:
    tables: list[Table]
    targets: list[Target] = field(default_factory=list)

    def probes(self) -> Iterator[Probe]:
        for table in self.tables:
            for row in table.rows.values():
                yield from (cell.probe for cell in row.values())
        for target in self.targets:
            yield from (cell.probe for cell in target.over + target.under)


@dataclass
class Results:
    """A probe that failed in any round has no figures at all."""

    rounds: dict[Probe, list[Figures]] = field(default_factory=dict)
    failures: dict[Probe, str] = field(default_factory=dict)
    skipped: set[Probe] = field(default_factory=set)  # those of the failures that were not tried

    def values(self, cell: Cell) -> list[float]:
        if cell.probe in self.failures:
            return []
        return [figures[cell.figure] for figures in self.rounds[cell.probe]]

    def median(self, cell: Cell) -> float | None:
        values = self.values(cell)
        return statistics.median(values) if values else None

    def outcomes(self, target: Target) -> list[float]:
        """One for each round: a ratio within a round is spared the drift between rounds."""
        over = [self.values(cell) for cell in target.over]
        under = [self.values(cell) for cell in target.under]
        if not all(over + under):
            return []
        return [mean([values[i] for values in over]) / mean([values[i] for values in under])
                for i in range(len(over[0])) if self.counts(i, target.within)]

    def counts(self, index: int, within: Within | None) -> bool:
        return not within or all(within.low <= self.values(cell)[index] < within.high
                                 for cell in within.cells)
