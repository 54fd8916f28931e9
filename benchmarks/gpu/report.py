"""Check both of torchgmm's paths on a CUDA GPU, time them, and print tables for the manual."""

import argparse
import multiprocessing
import os
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from importlib.util import find_spec

import torch

from benchmarks.cases import Case
from benchmarks.gpu import times
from benchmarks.gpu.checks import NoRoom, checks
from benchmarks.measure import N_ITER
from benchmarks.runner import Contender, Runner

_SECONDS, _FOR_ONE = 460, 30  # for the whole run, and for one row of a table of times
_PATHS = {"fused": "kernels", "torch": "torch pass"}
_PEERS = {"gmm-gpu": "gmm_gpu", "pomegranate": "pomegranate", "scikit-learn": "sklearn"}


def _strict() -> None:
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "The Triton kernels failed")


def _check_one(job: tuple[int, str, bool]) -> tuple[list[str], bool]:
    number, device, small = job
    each, cells, passed = checks(small)[number], [], True
    _strict()
    for kernel in _PATHS:
        try:
            error = each.error(device, kernel)
        except NoRoom:
            cells.append("too little memory")
            continue
        except Exception:  # the other checks may still tell something
            traceback.print_exc()
            error = torch.nan
        passed &= error < each.bound
        cells.append(f"{error:.1g}" if error < each.bound else f"**FAILED: {error:.1g}**")
    return [each.name, *cells, f"{each.bound:g}"], passed


def check(device: str, small: bool) -> bool:
    """Print the errors, and return whether all are within their bounds.

    Most of the time goes into compiling, so several processes share the card.
    """
    _row(["check", *_PATHS.values(), "bound"], header=True)
    n_cores, passed = len(os.sched_getaffinity(0)), True
    gigabytes = 64 if device == "cpu" else torch.cuda.mem_get_info()[0] >> 30
    n_processes = max(min(n_cores, gigabytes // 6, 8), 1)
    jobs = [(number, device, small) for number in range(len(checks(small)))]
    context, threads = multiprocessing.get_context("spawn"), (n_cores // n_processes,)
    with ProcessPoolExecutor(n_processes, context, torch.set_num_threads, threads) as pool:
        for cells, within in pool.map(_check_one, jobs):
            _row(cells)
            passed &= within
    return passed


def measure(device: str, small: bool, deadline: float) -> None:
    """What matters most comes first, and the rest for as long as there is time."""
    cases, large = times.LARGE | times.SMALL, times.LARGE
    n_iter, repeats, factors, brief = 16, 3, [0.5, 1, 2], {}
    if small:
        cases = large = {"diagonal": Case(200, 2, 3, "diag")}
        n_iter, repeats, factors, brief = 1, 1, [1, 2], {"n_init": 1, "max_iter": 1}

    def in_time(cases: dict[str, Case]) -> Iterator[tuple[str, Case]]:
        for name, case in cases.items():
            if time.monotonic() > deadline - _FOR_ONE:
                print("Out of time.")
                return
            yield name, case

    _row(["ms for an iteration", *_PATHS.values(), "ratio", "floor", "over it"], header=True)
    for name, case in in_time(cases):
        fused, plain = (times.iteration(case, device, path, n_iter, repeats) for path in _PATHS)
        floor = times.floor(case, device)
        _figures(
            f"{name}: {case}", 1e3 * fused, 1e3 * plain, plain / fused, 1e3 * floor, fused / floor
        )

    _row(["a pass", "kernel", "its tile", "the best tile"], header=True)
    for name, case in in_time(large):
        for cells in times.best_tiles(case, device, factors, repeats**2):
            _row([name, *cells])

    _row(["ms for the default fit", *_PATHS.values(), "ratio"], header=True)
    for name, case in in_time(cases):
        fused, plain = (times.whole_fit(case, device, path, 1, **brief) for path in _PATHS)
        _figures(name, 1e3 * fused, 1e3 * plain, plain / fused)

    options = {"repeats": 1, "threads": os.cpu_count(), "memory": 64, "timeout": _FOR_ONE}
    runner = Runner(argparse.Namespace(**options, peers_from=None, save=None))
    for library in (name for name, module in _PEERS.items() if find_spec(module)):
        who = Contender(library, "cpu" if library == "scikit-learn" else device)
        _row(["ms for an iteration", f"{library}, {who.device}"], header=True)
        for name, case in in_time(cases):
            if "seconds" in (result := runner.run("em", who, case=case)):
                _figures(name, 1e3 * result["seconds"] / N_ITER)
            else:
                _row([name, (result.get("skipped") or result["failed"])[:80]])


def _figures(title: str, *figures: float) -> None:
    _row([title, *(f"{each:,.0f}" if each > 100 else f"{each:.3g}" for each in figures)])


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
    _strict()

    device = "cpu" if options.interpreter else "cuda"
    where = "Triton's interpreter: no GPU" if options.interpreter else torch.cuda.get_device_name()
    print(f"{where}, torch {torch.__version__}, Triton {metadata.version('triton')}.")
    passed = check(device, options.interpreter)
    if not options.no_timing:
        measure(device, options.interpreter, began + _SECONDS)
    print(f"\n{'Passed' if passed else 'FAILED'}, in {time.monotonic() - began:.0f} s.")
    return not passed
