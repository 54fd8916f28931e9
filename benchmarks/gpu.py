"""Check both of torchgmm's paths on a CUDA GPU, time them, and print tables for the manual."""

import argparse
import os
import time
import traceback
import warnings
from collections.abc import Iterable
from importlib import metadata
from importlib.util import find_spec

import torch

from benchmarks.cases import CASES
from benchmarks.checks import checks
from benchmarks.measure import Result
from benchmarks.runner import Contender, Runner
from benchmarks.sections import AGREEMENT

_SECONDS, _FOR_ONE = 440, 45  # for the whole run, and for one process that is timed
_PATHS = {"fused": "kernels", "torch": "torch pass"}
_PEERS = {"gmm-gpu": "gmm_gpu", "pomegranate": "pomegranate", "scikit-learn": "sklearn"}
_TIMED = "many-small", "many-medium", "tall", "medium", "wide", "codebook"


def check(device: str, small: bool) -> bool:
    """Print the errors, and return whether all are within their bounds."""
    _row(["check", *_PATHS.values(), "bound"], header=True)
    passed = True
    for each in checks(small):
        cells = []
        for kernel in _PATHS:
            try:
                error = each.error(device, kernel)
            except Exception:  # the other checks may still tell something
                traceback.print_exc()
                error = torch.nan
            passed &= error < each.bound
            cells.append(f"{error:.1g}" if error < each.bound else f"**FAILED: {error:.1g}**")
        _row([each.name, *cells, f"{each.bound:g}"])
    return passed


def measure(device: str, small: bool, deadline: float) -> bool:
    """Print the times, and return whether none of ours failed. Those of the peers come last."""
    options = argparse.Namespace(
        repeats=1 if small else 5, threads=os.cpu_count(), memory=64, peers_from=None, save=None
    )
    runner, ours = Runner(options), [Contender("torchgmm", device, kernel) for kernel in _PATHS]
    peers = [
        Contender(name, "cpu" if name == "scikit-learn" else device)
        for name, module in _PEERS.items()
        if find_spec(module)
    ]
    jobs = {f"20 iterations, {name}": ("em", CASES[name]) for name in _TIMED}
    jobs["the default fit, many-small"] = "batch", CASES["many-small"]
    if small:
        jobs = {"20 iterations, two small": ("em", CASES["many-small"].scaled(0))}
    results: dict[tuple[str, Contender], Result] = {}
    for who in ours + peers:
        for title, (measurement, case) in jobs.items():
            options.timeout = min(deadline - time.monotonic(), _FOR_ONE * (1 + small))
            if measurement == "batch" and who.library not in ("torchgmm", "scikit-learn"):
                results[title, who] = {"skipped": ""}
            elif options.timeout < 10:
                results[title, who] = {"skipped": "out of time"}
            else:
                results[title, who] = runner.run(measurement, who, case=case)

    names = [*_PATHS.values(), *(f"{who.library}, {who.device}" for who in peers)]
    _row(["milliseconds, and the ratio to ours", *names], header=True)
    for title in jobs:
        _row(
            [title, *(_cell(results[title, who], results[title, ours[0]]) for who in ours + peers)]
        )
    return not any("failed" in results[title, who] for title in jobs for who in ours)


def _cell(result: Result, first: Result) -> str:
    if "seconds" not in result:
        return result.get("skipped", result.get("failed", ""))[:80]
    cell = f"{1e3 * result['seconds']:,.1f}"
    if result is first:
        return cell if result["fused"] else f"{cell} (by the torch pass)"
    if "seconds" not in first:
        return cell
    agrees = abs(result["log_likelihood"] - first["log_likelihood"]) < AGREEMENT
    return (
        f"{cell} ({result['seconds'] / first['seconds']:.3g}×{'' if agrees else ', another fit'})"
    )


def _row(cells: Iterable[str], header: bool = False) -> None:
    cells = list(cells)
    print("\n" * header + f"| {' | '.join(cells)} |", flush=True)
    if header:
        print("|---|" + "--:|" * (len(cells) - 1))


def main() -> int:
    began = time.monotonic()
    parser = argparse.ArgumentParser("scripts/gpu-check", description=__doc__)
    add = parser.add_argument
    add(
        "--interpreter",
        action="store_true",
        help="a small form, on the CPU in Triton's interpreter",
    )
    add("--no-timing", action="store_true", help="only the checks, as for compute-sanitizer")
    options = parser.parse_args()
    if not (options.interpreter or torch.cuda.is_available()):
        raise SystemExit(
            f"torch {torch.__version__} finds no CUDA GPU, so nothing was checked. "
            "--interpreter runs a small form on the CPU."
        )
    if not find_spec("triton"):
        raise SystemExit("Triton is not installed. It comes with torch's CUDA builds for Linux.")
    os.environ["TRITON_INTERPRET"] = str(int(options.interpreter))
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # which deterministic mode asks for
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "The Triton kernels failed")

    device = "cpu" if options.interpreter else "cuda"
    where = "Triton's interpreter: no GPU" if options.interpreter else torch.cuda.get_device_name()
    print(f"{where}, torch {torch.__version__}, Triton {metadata.version('triton')}.")
    passed = check(device, options.interpreter)
    if not options.no_timing:
        passed &= measure(device, options.interpreter, began + _SECONDS)
    print(f"\n{'Passed' if passed else 'FAILED'}, in {time.monotonic() - began:.0f} s.")
    return not passed


if __name__ == "__main__":
    raise SystemExit(main())
