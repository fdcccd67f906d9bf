"""The Python package's groups. bench/python/ has the programs that are run."""
from .model import Cell, Group, Probe, Row, Table, Target
from .rows import KIB, MIB, size_text

SMALL_OBJECT = 0
SIZES = (64 * KIB, MIB, 6 * MIB, 24 * MIB)
QUEUES = ("bufpool", "multiprocessing", "faster-fifo")
CARRIERS = ("bufpool", "made in the pool", "bare ring", "multiprocessing", "shared_memory", "torch",
            "faster-fifo", "iceoryx2")
LOADERS = ("bufpool", "torch", "file_system", "no workers")
OBJECT_SIZES = (KIB, MIB, 100 * MIB)


def python() -> Group:
    """One process measures all of a carrier's sizes, because importing takes longer than that."""
    def cells(size: int, carriers: tuple[str, ...]) -> Row:
        return {name: Probe(name, "python", tuple(map(str, sizes(name))))[f"us_{size}"]
                for name in carriers}

    def sizes(name: str) -> tuple[int, ...]:
        return (SMALL_OBJECT, *SIZES) if name in QUEUES else SIZES

    def ratio(label: str, row: Row, over: str, under: str) -> tuple[str, list[Cell], list[Cell]]:
        return f"Python, {label}", [row[over]], [row[under]]

    small = cells(SMALL_OBJECT, QUEUES)
    rows = {size_text(size): cells(size, CARRIERS) for size in SIZES}
    return Group(
        [Table("From one Python process to another, µs each", {"a small dict": small} | rows,
               base="bufpool")],
        [Target(*ratio("a small dict: lead over multiprocessing", small, "multiprocessing",
                       "bufpool"), "at least", 1),
         Target(*ratio("64 KiB: lead over multiprocessing", rows["64 KiB"], "multiprocessing",
                       "bufpool"), "at least", 5),
         *(Target(*ratio(f"{label}: time over a bare ring's", rows[label], "bufpool", "bare ring"),
                  "at most", 1.25) for label in map(size_text, SIZES[1:]))])


def dataloader() -> Group:
    figures = {"no work for an item": "ms_ready", "JPEG decoding": "ms_jpeg"}
    rows = {label: {name: Probe(name, "loaders")[figure] for name in LOADERS}
            for label, figure in figures.items()}
    ready = rows["no work for an item"]
    return Group([Table("A DataLoader's batch of 64x3x224x224, ms", rows, base="bufpool")],
                 [Target(f"DataLoader, no work for an item: lead over {peer}", [ready[peer]],
                         [ready["bufpool"]], "at least", 4) for peer in ("torch", "file_system")])


def ray() -> Group:
    words = tuple(map(str, OBJECT_SIZES))
    return Group([Table("Python's objects and tasks, µs each", {
        f"{call}, {size_text(size)}": {name: Probe(name, "objects", words)[f"{call}_{size}"]
                                       for name in ("bufpool", "Ray")}
        for call in ("put", "get", "task") for size in OBJECT_SIZES}, base="bufpool")])
