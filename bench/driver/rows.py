"""Shorthands for writing the tables and targets of a group."""
from typing import Iterable

from .model import Probe, Row, Target

KIB = 1 << 10
MIB = 1 << 20


def size_text(size: int) -> str:
    if size >= MIB:
        return f"{size // MIB} MiB"
    return f"{size // KIB} KiB" if size >= KIB else f"{size} B"


def probe(subject: str, workload: str, *flags: str, **numbers: int) -> Probe:
    return Probe(subject, workload, (*(f"{k}={v}" for k, v in numbers.items()), *flags))


def tenfold(subject: str, workload: str, count: int, figure: str = "ns", **numbers: int) -> Row:
    return {name: probe(subject, workload, **numbers, count=n)[figure]
            for name, n in (("as named", count), ("ten times as many", 10 * count))}


def row(subjects: Iterable[str], workload: str, *flags: str, figure: str = "ns",
        **numbers: int) -> Row:
    return {subject: probe(subject, workload, *flags, **numbers)[figure] for subject in subjects}


def ahead(label: str, rows: Iterable[Row], peer: str, factor: float = 1) -> Target:
    """The peer's time over bufpool's."""
    rows = list(rows)
    return Target(f"{label}: lead over {peer}", [r[peer] for r in rows],
                  [r["bufpool"] for r in rows], "above" if factor == 1 else "at least", factor)
