"""Time torchgmm beside its peers, and print the tables. A full run takes many minutes."""

import argparse
import inspect
from collections.abc import Iterable
from pathlib import Path

from benchmarks.cases import CASES
from benchmarks.measure import PATIENCE
from benchmarks.real import REAL
from benchmarks.runner import Runner
from benchmarks.sections import FIT_PEERS, HEAD_PEERS, SECTIONS

TYPES = "full", "tied", "diag", "spherical"


def positive(text: str) -> float:
    if not float(text) > 0:
        raise ValueError
    return float(text)


def count(text: str) -> int:
    return int(positive(str(int(text))))


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    add = parser.add_argument

    def add_subset(flag: str, names: Iterable[str], nargs: str = "+") -> None:
        names = list(names)
        add(flag, nargs=nargs, choices=names, default=names, metavar="NAME", help=", ".join(names))

    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)")
    add_subset("--cases", [*REAL, *CASES])
    add_subset("--peers", FIT_PEERS + HEAD_PEERS, nargs="*")
    add_subset("--kernels", ["auto", "torch"])
    add("--table", type=Path, metavar="FILE", help="a .npy of your own rows, for section default")
    add("--components", type=count, default=10, metavar="K", help="for --table (default: 10)")
    add("--covariance-type", choices=TYPES, default="full", help="for --table (default: full)")
    add("--repeats", type=count, default=3, help=f"for a median, while under {PATIENCE:g} s in all")
    add("--scale", type=positive, default=1.0, help="shrinks the rows, data sets and seeds")
    add("--threads", type=count, default=2, help="for every contender (default: 2)")
    add("--timeout", type=positive, default=900, help="seconds for each process (default: 900)")
    add("--memory", type=positive, default=16, help="GiB of addresses for each (default: 16)")
    add("--save", type=Path, metavar="FILE", help="write the results as JSON")
    add("--peers-from", type=Path, metavar="FILE", help="reuse the peers' results from --save")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    if options.peers_from and not options.peers_from.is_file():
        parser.error(f"{options.peers_from} does not exist. Make it with --save.")
    if options.table and not (options.table.is_file() and options.table.suffix == ".npy"):
        parser.error(f"{options.table} is not a .npy file. Write one with numpy.save.")
    if options.save and not options.save.parent.is_dir():
        parser.error(f"the folder {options.save.parent} does not exist. Make it first.")
    return options


def main() -> int:
    options = parse()
    runner = Runner(options)
    print(f"{runner.machine['about']}, {options.threads} thread(s), scale {options.scale:g}.")
    for device, peaks in runner.machine["peaks"].items():
        rates = ", ".join(f"{rate / 1e9:.0f} GFLOP/s in {dtype}" for dtype, rate in peaks.items())
        print(f"The peak of a matrix product on {device}: {rates}.")
    if options.peers_from:
        print(f"The peers' results are from {options.peers_from}, where it has them.")
    print()
    for name in options.sections or SECTIONS:
        print(f"## {name}\n\n{inspect.getdoc(SECTIONS[name])}\n", flush=True)
        SECTIONS[name](runner)
    ours = [r["result"] for r in runner.records if r["job"]["library"] == "torchgmm"]
    return any("failed" in result for result in ours)


if __name__ == "__main__":
    raise SystemExit(main())
