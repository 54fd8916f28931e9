"""What is compared with what. Each section prints Markdown tables under its docstring."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.awkward import AWKWARD
from benchmarks.cases import CASES, Case
from benchmarks.files import FILES, READ
from benchmarks.growth import AXES
from benchmarks.measure import N_ITER, Result
from benchmarks.real import REAL
from benchmarks.runner import Contender, Runner
from benchmarks.special import SPECIAL
from benchmarks.tables import REFERENCES

FIT_PEERS = "scikit-learn", "pomegranate", "gmm-gpu"
HEAD_PEERS = "zuko", "torch.distributions"
SINGLE = "tall", "medium", "wide", "codebook"
AGREEMENT = 1e-3  # in the mean log-likelihood of a row

Results = dict[Contender, Result]


def default(runner: Runner) -> None:
    """The default fit of real tables, with each library's own start and stopping rule.

    The figures are medians over as many seeds as there are repeats.
    """
    options = runner.options
    jobs = [(name, c.n_components, c.covariance_type) for name, c in REAL.items()]
    jobs = [job for job in jobs if job[0] in options.cases]
    if options.table is not None:
        jobs = [(str(options.table.resolve()), options.components, options.covariance_type)]
    for table, n_components, covariance_type in jobs:
        model = {"n_components": n_components, "covariance_type": covariance_type}
        entrants = runner.ours() + runner.peers("scikit-learn")
        results = _run(runner, "default", entrants, table=table, scale=options.scale, **model)
        columns = {
            "N × D": lambda _, r: "{:,} × {:,}".format(*r["shape"]),
            "seconds": lambda _, r: f"{r['seconds']:.3f}",
            "ratio": _ratio(results),
            "log-likelihood": lambda _, r: f"{r['log_likelihood']:.4f}",
            "iterations": lambda _, r: r["n_iter"],
        }
        _show(f"{Path(table).name}: K={n_components} {covariance_type}", results, columns)


def many(runner: Runner) -> None:
    """Many default fits in one call, against a loop of scikit-learn's: a batch, and `select`."""
    entrants = runner.ours() + runner.peers("scikit-learn")

    def show(title: str, results: Results, name: str, form: str) -> None:
        columns = {
            "seconds": lambda _, r: f"{r['seconds']:.3f}",
            "ratio": _ratio(results),
            name.replace("_", "-"): lambda _, r: format(r[name], form),
        }
        _show(title, results, columns)

    for title, case in _cases(runner, ["many-small"]):
        show(title, _run(runner, "batch", entrants, case=case), "log_likelihood", ".4f")
    show("select on quakes", _run(runner, "select", entrants, table="quakes"), "bic", ".1f")
    on_crabs = _run(runner, "select", entrants, table="crabs", codes=True)
    show("select on crabs, ours over 14 types", on_crabs, "bic", ".1f")


def em(runner: Runner) -> None:
    """20 EM iterations in float32 from one start, with the whole call timed.

    The ratio is to the fastest peer. In brackets it does not count, because their log-likelihoods
    differ by 0.001 a row or more. Memory is the peak beyond the data, with any kernel that the fit
    loads. The share of the machine's peak counts the two matrix products of the lifted form,
    whatever a library really computes.
    """
    for title, case in _cases(runner, CASES):
        _compare(runner, "em", title, case, 2 * N_ITER * case.flops)


def float64(runner: Runner) -> None:
    """20 EM iterations in float64."""
    for title, case in _cases(runner, [*SINGLE, "many-small", "many-medium"]):
        _compare(runner, "em", title, replace(case, dtype="float64"), 2 * N_ITER * case.flops)


def log_prob(runner: Runner) -> None:
    """The log-density of every row, without gradients."""
    for title, case in _cases(runner, [*SINGLE, "many-small", "many-medium"]):
        _compare(runner, "log_prob", title, case, case.flops)


def l2e(runner: Runner) -> None:
    """A pass of L2E against one of EM, and medians over five default L2E fits."""
    for title, case in _cases(runner, ["tall", "medium"]):
        columns = {
            "EM pass, ms": lambda _, r: f"{1e3 * r['em']:.2f}",
            "L2E pass, ms": lambda _, r: f"{1e3 * r['l2e']:.2f}",
            "L2E / EM": lambda _, r: f"{r['l2e'] / r['em']:.2f}",
            "passes per fit": lambda _, r: r["n_iter"],
            "seconds per fit": lambda _, r: f"{r['seconds']:.2f}",
        }
        _show(title, _run(runner, "l2e", runner.ours(), case=case), columns)


def components(runner: Runner) -> None:
    """An iteration of other components and methods, against one of EM on full Gaussians."""
    for title, case in _cases(runner, ["medium"]):
        _against_gaussian(title, _run(runner, "components", runner.ours(), case=case))


def _against_gaussian(title: str, results: dict) -> None:
    for who, result in results.items():
        each = result.get("each", {})
        rows = [[name, f"{1e3 * t:.1f}", f"{t / each['Gaussian']:.2f}"] for name, t in each.items()]
        _print([[f"{title}, {who.label(result)}", "ms", "ratio"], *rows], {who: result})


def head(runner: Runner) -> None:
    """Forward and backward of a density head on 64 features, with K=10 and full covariances."""
    n_rows = max(round(4096 * runner.options.scale), 1)
    entrants = runner.ours(each_kernel=False) + runner.peers(*HEAD_PEERS)
    for n_features in 2, 8:
        results = _run(runner, "head", entrants, n_rows=n_rows, n_features=n_features)
        columns = {"ms": lambda _, r: f"{1e3 * r['seconds']:.2f}", "ratio": _ratio(results)}
        _show(f"batch {n_rows:,}, D={n_features}", results, columns)


def head_families(runner: Runner) -> None:
    """The same step with each family, against the Gaussian's: alone, and after an MLP."""
    for size, n_features, backbone in itertools.product((256, 4096), (1, 8), (False, True)):
        n_rows = max(round(size * runner.options.scale), 8)
        shape = {"n_rows": n_rows, "n_features": n_features, "backbone": backbone}
        title = f"batch {n_rows:,}, D={n_features}" + ", after an MLP" * backbone
        results = _run(runner, "head_families", runner.ours(each_kernel=False), **shape)
        _against_gaussian(title, results)


def trainer(runner: Runner) -> None:
    """An EM epoch under Lightning's Trainer, in one batch and with no logger or checkpoints."""
    for title, case in _cases(runner, ["medium"]):
        columns = {
            "iteration, ms": lambda _, r: f"{1e3 * r['iteration']:.2f}",
            "epoch, ms": lambda _, r: f"{1e3 * r['epoch']:.2f}",
            "epoch / iteration": lambda _, r: f"{r['epoch'] / r['iteration']:.2f}",
        }
        _show(title, _run(runner, "trainer", runner.ours(), case=case), columns)


def memory(runner: Runner) -> None:
    """20 EM iterations on many rows, and on a tenth of them. Memory is the peak beyond the data."""
    case = Case(5_000_000, 8, 64).scaled(runner.options.scale)
    tenth = replace(case, n_rows=max(case.n_rows // 10, case.n_components))
    short = _run(runner, "em", runner.ours(), case=tenth)
    columns = {
        "data, MB": lambda _, r: f"{4 * case.n_rows * case.n_features / 1e6:.0f}",
        "memory, MB": _megabytes,
        "seconds": lambda _, r: f"{r['seconds']:.2f}",
        "against a tenth": lambda who, r: (
            _excuse(short[who]) or f"{r['seconds'] / short[who]['seconds']:.1f}×"
        ),
    }
    _show(str(case), _run(runner, "em", runner.ours(), case=case), columns)


def files(runner: Runner) -> None:
    """The whole of `torchgmm fit`, for ten epochs with K=4, on files of 8 float64 columns."""
    sizes = [(kind, name, n) for kind, (name, most) in FILES.items() for n in {600_000, most}]
    _file_costs(runner, "files", sorted(sizes))


def reading(runner: Runner) -> None:
    """From a file of 8 columns to its rows."""
    _file_costs(runner, "reading", [(kind, *file) for kind, file in READ.items()])


def _file_costs(runner: Runner, job: str, sizes: list[tuple[str, str, int]]) -> None:
    who, rows, failed = runner.ours(each_kernel=False)[0], [["file", "rows", "cost"]], {}
    for kind, name, size in sizes:
        n_rows = max(round(size * runner.options.scale), 100)
        if _excuse(result := runner.run(job, who, name=name, n_rows=n_rows)):
            failed[who] = result
        else:
            rows.append([kind, f"{n_rows:,}", _costs([result])])
    _print(rows, failed)


def growth(runner: Runner) -> None:
    """Each axis grown tenfold: milliseconds and peak MB before and after.

    A fit is the default search and ten iterations. The mathematics "needs" at most so much more.
    """
    jobs = "fit", "score", "sample", "impute", "condition"
    for who in runner.ours(each_kernel=False):
        rows, failed = [[who.label({}), "needs", *jobs]], {}
        for name, axis in AXES.items():
            shapes = axis.shapes(runner.options.scale)
            both = [runner.run("growth", who, shape=asdict(shape)) for shape in shapes]
            if excused := [result for result in both if _excuse(result)]:
                failed[who] = excused[0]
                continue
            sizes = " → ".join(f"{getattr(shape, axis.field):,}" for shape in shapes)
            costs = [[r["costs"][job] for r in both if job in r["costs"]] for job in jobs]
            rows.append([f"{name}: {sizes}", f"{10**axis.power}×", *map(_costs, costs)])
        _print(rows, failed)


def awkward(runner: Runner) -> None:
    """Inputs that could cost far more than they need, each beside its plain counterpart."""
    _job_costs(runner, AWKWARD)


def special(runner: Runner) -> None:
    """Low-rank covariances, adaptation and deconvolution."""
    _job_costs(runner, SPECIAL)


def _job_costs(runner: Runner, jobs: dict[str, Callable]) -> None:
    who, rows, failed = runner.ours(each_kernel=False)[0], [["job", "input", "cost"]], {}
    for name, job in jobs.items():
        result = runner.run("awkward", who, name=name, scale=runner.options.scale)
        failed |= {who: result} if _excuse(result) else {}
        for i, (title, cost) in enumerate(result.get("costs", {}).items()):
            rows.append(["" if i else job.__doc__, title, _costs([cost])])
    _print(rows, failed)


def _costs(costs: list[Result]) -> str:
    if not costs:
        return ""
    text = " → ".join(f"{1e3 * cost['seconds']:,.0f}" for cost in costs) + " ms"
    if costs[0]["memory"] is None:
        return text
    return f"{text}, " + " → ".join(f"{cost['memory'] / 1e6:,.0f}" for cost in costs) + " MB"


def quality(runner: Runner) -> None:
    """Default fits to real tables in float64: total log-likelihoods and times, as medians.

    The counts are of seeds: within 0.1 of scikit-learn's median or above it, within 0.5 of the
    recorded figure of R's mclust 6.1.3 or above it, and degenerate.
    """
    n_seeds = max(round(20 * runner.options.scale), 1)
    peer = _run(runner, "quality", runner.peers("scikit-learn"), n_seeds=n_seeds)
    theirs = next(iter(peer.values()), {}).get("tables")
    entrants = runner.ours(each_kernel=False, dtype="float64")
    for who, result in _run(runner, "quality", entrants, n_seeds=n_seeds).items():
        rows = [[f"{who.label(result)}, {n_seeds} seeds", "median", "worst", "scikit-learn"]]
        rows[0] += ["mclust", "≥ scikit-learn", "≥ mclust", "degenerate", "ms", "scikit-learn, ms"]
        for i, ours in enumerate(result.get("tables", [])):
            reference, totals = REFERENCES[i], ours["totals"]
            bar = median(theirs[i]["totals"]) if theirs else None
            rows.append(
                [
                    f"{reference.table}, K={reference.n_components} {reference.covariance_type}",
                    f"{median(totals):.1f}",
                    f"{min(totals):.1f}",
                    "" if bar is None else f"{bar:.1f}",
                    f"{reference.mclust:.1f}",
                    "" if bar is None else str(sum(total >= bar - 0.1 for total in totals)),
                    str(sum(total >= reference.mclust - 0.5 for total in totals)),
                    str(sum(ours["degenerate"])),
                    f"{1e3 * median(ours['seconds']):.0f}",
                    f"{1e3 * median(theirs[i]['seconds']):.0f}" if theirs else "",
                ]
            )
        _print(rows, peer | {who: result})


SECTIONS = {
    f.__name__: f
    for f in (
        default,
        many,
        em,
        float64,
        log_prob,
        l2e,
        components,
        head,
        head_families,
        trainer,
        memory,
        files,
        reading,
        growth,
        awkward,
        special,
        quality,
    )
}


def _cases(runner: Runner, usual: Iterable[str]) -> Iterator[tuple[str, Case]]:
    for name in usual:
        if name in runner.options.cases:
            case = CASES[name].scaled(runner.options.scale)
            yield f"{name}: {case}", case


def _run(runner: Runner, measurement: str, entrants: list[Contender], **arguments: Any) -> Results:
    return {who: runner.run(measurement, who, **arguments) for who in entrants}


def _compare(runner: Runner, measurement: str, title: str, case: Case, flops: float) -> None:
    """Everyone does the same work, so their log-likelihoods must agree."""
    entrants = runner.ours(dtype=case.dtype) + runner.peers(*FIT_PEERS)
    results = _run(runner, measurement, entrants, case=case)

    def agree(one: Result, other: Result) -> bool:
        return abs(one["log_likelihood"] - other["log_likelihood"]) < AGREEMENT

    def verdict(who: Contender, result: Result) -> str:
        others = [r for other, r in results.items() if other.ours != who.ours and not _excuse(r)]
        return "" if not others else "yes" if any(agree(result, r) for r in others) else "NO"

    def share(who: Contender, result: Result) -> str:
        return f"{flops / result['seconds'] / runner.machine['peaks'][who.device][case.dtype]:.0%}"

    columns = {
        "seconds": lambda _, r: f"{r['seconds']:.4f}",
        "ratio": _ratio(results, agree),
        "log-likelihood": lambda _, r: f"{r['log_likelihood']:.5f}",
        "agrees": verdict,
        "of peak": share,
    }
    _show(title, results, columns | ({"memory, MB": _megabytes} if measurement == "em" else {}))


def _ratio(
    results: Results, counts: Callable[[Result, Result], bool] = lambda *_: True
) -> Callable[[Contender, Result], str]:
    """The column of how many times faster we are than the fastest peer."""
    peers = [r for who, r in results.items() if not who.ours and not _excuse(r)]

    def cell(who: Contender, result: Result) -> str:
        if not (who.ours and peers):
            return ""
        fastest = min(peers, key=lambda peer: peer["seconds"])
        ratio = f"{fastest['seconds'] / result['seconds']:.1f}×"
        return ratio if counts(result, fastest) else f"({ratio})"

    return cell


def _megabytes(_: Contender, result: Result) -> str:
    return "" if result["memory"] is None else f"{result['memory'] / 1e6:.0f}"


def _excuse(result: Result) -> str:
    return result.get("failed") or result.get("skipped") or ""


def _show(title: str, results: Results, columns: dict[str, Any]) -> None:
    rows = [
        [who.label(result), *(str(cell(who, result)) for cell in columns.values())]
        for who, result in results.items()
        if not _excuse(result)
    ]
    _print([[title, *columns], *rows], results)


def _print(rows: list[list[str]], results: Results) -> None:
    """A table, and under it whoever has no row there."""
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]

    def line(row: Sequence[str]) -> str:
        cells = [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        return f"| {' | '.join(cells)} |"

    print(*map(line, [rows[0], rule, *rows[1:]]), sep="\n", end="\n\n", flush=True)
    for who, result in results.items():
        if _excuse(result):
            print(f"No result for {who.label(result)}: {_excuse(result)}\n", flush=True)
