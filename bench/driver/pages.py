"""The groups whose cost lies in the kernel's pages: frames, first touch and survivors."""
from .model import Group, Probe, Row, Table, Target
from .rows import KIB, MIB, probe, row

SUBJECTS = ("bufpool", "tcmalloc", "glibc")


def frames() -> Group:
    rows: dict[str, Row] = {}
    for low, high in ((17, 17), (21, 28), (64, 64), (17, 64)):
        label = f"{low} MiB" if low == high else f"{low} to {high} MiB"
        rows[label] = row(SUBJECTS, "frames", figure="us", size=low * MIB, count=high * MIB)
    # malloc() has no other process, so it only keeps two frames alive, as a pipeline does.
    rows["21 to 28 MiB, released by another process"] = {
        subject: probe(subject, workload, size=21 * MIB, count=28 * MIB)["us"]
        for subject, workload in (("bufpool", "passed-frames"), ("tcmalloc", "overlapping-frames"))}
    return Group([Table("Allocate, fill and release a frame, µs", rows, base="bufpool")],
                 [Target(f"frames of {label}: time over tcmalloc's", [cells["bufpool"]],
                         [cells["tcmalloc"]], "at most", 1.25) for label, cells in rows.items()])


def touch() -> Group:
    probes = {subject: probe(subject, "first-touch", size=MIB, count=128) for subject in SUBJECTS}

    def table(title: str, figure: str) -> Table:
        return Table(title, {
            "allocate and write": {subject: each[figure] for subject, each in probes.items()},
            "a new reader": {"bufpool": probes["bufpool"][f"reader_{figure}"]}})

    return Group([table("The first touch of 128 MiB, ms", "ms"),
                  table("The first touch, page faults for each MiB", "faults_per_mib")],
                 [Target("first touch: a new reader's faults for each MiB",
                         [probes["bufpool"]["reader_faults_per_mib"]], [], "at most", 2, "")])


def survivors() -> Group:
    size, count, live_mib = 16 * KIB, 25600, 4
    cells = {subject: Probe(subject, "survivors", (f"size={size}", f"count={count}"),
                            repeated=False)["resident_mib"]
             for subject in ("bufpool", "packed", "tcmalloc", "glibc")}
    return Group([Table("Resident after a burst and a trim, MiB",
                        {"1% of 400 MiB in buffers of 16 KiB lives on": cells})],
                 [Target(f"survivors: resident memory, {policy}", [cells[subject]], [], "at most",
                         4 * live_mib + 48, " MiB")
                  for policy, subject in (("buddy", "bufpool"), ("packed", "packed"))])
