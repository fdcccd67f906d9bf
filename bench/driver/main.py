"""Measure bufpool beside its peers, and compare the ratios with the project's targets.

The status is 1 if a measurement failed. A missed target is a result, and not a failure.
"""
import argparse
import signal
import sys
import time
from pathlib import Path

from . import manual
from .lab import ROOT, Lab
from .machine import answer, describe, messaging_peers, native_peers, python_peers
from .model import Failure, Group, Results, Skipped
from .plan import GROUPS, MESSAGING, NATIVE, PARTS, PYTHON
from .report import report

DOCS = ROOT / "docs"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("build", nargs="?", type=Path, default=ROOT / "build",
                        metavar="BUILD_DIR", help="a built tree (build)")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", metavar="NAME,...", help="some of " + ", ".join(GROUPS))
    for option, part in (("--messaging", MESSAGING), ("--python", PYTHON)):
        choice.add_argument(option, dest="part", action="store_const", const=part,
                            help="only the groups " + ", ".join(PARTS[part]))
    parser.add_argument("--rounds", type=int, default=5, metavar="N",
                        help="measurements of each workload (5)")
    parser.add_argument("--ms", type=int, default=120, metavar="N",
                        help="the length of one measurement (120)")
    parser.add_argument("--dir", type=Path, help="where to make the file to read (BUILD_DIR)")
    parser.add_argument("--verbose", action="store_true",
                        help="show each command, for use under a profiler")
    parser.add_argument("--write-docs", action="store_true",
                        help="rewrite the results and the chart in docs/")
    args = parser.parse_args()

    args.names = args.only.split(",") if args.only else PARTS.get(args.part, GROUPS)
    args.dir = args.dir or args.build
    for name in args.names:
        if name not in GROUPS:
            parser.error(f"--only: there is no {name!r}; choose from {', '.join(GROUPS)}")
    if args.rounds < 1 or args.ms < 1:
        parser.error("--rounds and --ms must be at least 1")
    if args.write_docs and args.only:
        parser.error("--write-docs needs a whole run, --messaging or --python")
    if args.write_docs and (lost := manual.lost_markers(DOCS)):
        parser.error(lost)
    if not (args.build / "tools/bufpool").exists():
        parser.error(f"nothing is built in {args.build}; ./dev bench builds it first")
    if not args.dir.is_dir():
        parser.error(f"--dir: {args.dir} is not a directory")
    return args


def measure(lab: Lab, groups: list[Group], n_rounds: int) -> Results:
    """Rivals run next to each other, and every other round runs backwards."""
    probes = list(dict.fromkeys(probe for group in groups for probe in group.probes()))
    results = Results()
    start = time.monotonic()
    for index in range(n_rounds):
        for probe in probes[::-1] if index % 2 else probes:
            if probe in results.failures or (index > 0 and not probe.repeated):
                continue
            try:
                figures = lab.measure(probe)
                results.rounds.setdefault(probe, []).append(figures)
            except (Failure, OSError) as failure:
                results.failures[probe] = str(failure)
                if isinstance(failure, Skipped):
                    results.skipped.add(probe)
                print(f"bench: {probe}: {failure}", file=sys.stderr)
        print(f"bench: round {index + 1} of {n_rounds} done after "
              f"{time.monotonic() - start:.0f} s", file=sys.stderr)
    return results


def main() -> int:
    args = parse_arguments()
    groups = [group for name, group in GROUPS.items() if name in args.names]
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        with Lab(args.build.resolve(), args.dir.resolve(), args.ms, args.verbose) as lab:
            results = measure(lab, groups, args.rounds)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT

    release = answer([args.build.resolve() / "tools/bufpool", "--version"])
    for part, peers in {NATIVE: native_peers, MESSAGING: messaging_peers,
                        PYTHON: python_peers}.items():
        groups = [GROUPS[name] for name in PARTS[part] if name in args.names]
        if not groups:
            continue
        setting = (f"{describe(args.dir, peers())}\n- Figures: the median of {args.rounds} rounds "
                   f"of {args.ms} ms, ± half of their interquartile range.\n\n")
        print(f"{setting}{report(groups, results, with_targets=True)}\n")
        if args.write_docs:
            manual.write_results(DOCS, part, release,
                                 setting + report(groups, results, with_targets=False))
    if args.write_docs:
        manual.write_summary(DOCS)
    return 1 if results.failures.keys() - results.skipped else 0
