"""The Python package's process pools beside their originals. bench/python/pools.py is run."""
from .model import Group, Probe, Table, Target
from .rows import MIB

TITLE = "Python's process pools, µs for each task"

# A row's kind of pool, its figure, and the least lead over the original, if it has a target.
ROWS: dict[str, tuple[str, str, int | None]] = {
    "executor, 1 MiB": ("executor", f"echo_{MIB}", 10),
    "executor, 16 MiB": ("executor", f"echo_{16 * MIB}", 10),
    "executor, tiny tasks": ("executor", "tiny", 1),
    "Pool.map, 1 MiB": ("Pool", f"echo_{MIB}", 10),
    "Pool.map, 16 MiB": ("Pool", f"echo_{16 * MIB}", 10),
    "Pool.map, 200,000 integers": ("Pool", "integers", 1),
    "Pool.imap, tiny tasks": ("Pool", "tiny", None),
    "joblib, 1 MiB": ("joblib", f"echo_{MIB}", 5),
    "joblib, 16 MiB": ("joblib", f"echo_{16 * MIB}", 5),
    "joblib, one array of 16 MiB for all": ("joblib", "shared", 5),
    "joblib, tiny tasks": ("joblib", "tiny", 1),
}


def pools() -> Group:
    rows = {label: {subject: Probe(subject, "pools", (kind,))[figure]
                    for subject in ("bufpool", "original")}
            for label, (kind, figure, _) in ROWS.items()}
    return Group([Table(TITLE, rows, base="bufpool")],
                 [Target(f"{label}: lead over the original", [rows[label]["original"]],
                         [rows[label]["bufpool"]], "at least", lead)
                  for label, (_, _, lead) in ROWS.items() if lead])
