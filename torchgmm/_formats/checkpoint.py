"""A fit under way, as the tensors and plain values of a checkpoint.

It has the `run` as of its last whole pass, an outline of the `data`, and the estimator's floors
and priors as `limits`. Its `rule` says whether it has the default regularization, and which
components have its prior. The `fingerprint` tells its rows from others.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import spans
from torchgmm._fit.fit import Fit
from torchgmm._fit.run import Run
from torchgmm._formats import trees
from torchgmm._formats.migrations import upgrade
from torchgmm._math.moments import ratio

_ROUNDING = 1e-7  # of a fingerprint


def store(fit: Fit, run: Run, mark: float) -> dict[str, Any]:
    stored = {
        "state": trees.store(_tree.apply(Tensor.clone, run.state)),
        "n_iter": torch.from_numpy(run.n_iter.copy()),
        "history": torch.from_numpy(run.history.copy()),
    }
    limits = trees.store(fit.problem.estimator)
    rule: dict[str, Any] = {"regularize": fit.plan.regularize, "with_prior": fit.problem.with_prior}
    rule["counts"] = bool((fit.problem.row_weight == 1).all())
    data = {"data": _outline(fit), "fingerprint": mark}
    return {"run": stored, **data, "limits": limits, "rule": rule}


def restore_fit(fit: Fit, stored: dict[str, Any], mark: float, again: Callable[[], float]) -> Fit:
    """Before its run is made. `again` takes the fingerprint anew."""
    stored = upgrade("mixture's progress", stored)
    then, now = stored["data"].cpu(), _outline(fit)
    alike = then.shape == now.shape and torch.allclose(then, now, rtol=1e-9, atol=0)
    differs = stored["fingerprint"] is not None and abs(stored["fingerprint"] - mark) > _ROUNDING
    # A loader that masks its rows at random has no fingerprint.
    if not alike or (differs and abs(again() - mark) <= _ROUNDING):
        raise ValueError(
            f"The checkpoint was fitted to other data: {int(then[0])} rows, against {int(now[0])} "
            "here, or other values. Resume on the same data, or start a new run with its "
            "model.safetensors as init."
        )
    # A run goes on under the rule that it began with.
    rule = stored["rule"]
    fit.plan = replace(fit.plan, regularize=rule["regularize"])
    if rule["counts"] and fit.plan.method._empties:
        fit.problem = replace(fit.problem, row_weight=torch.ones_like(fit.problem.row_weight))
    if rule["with_prior"] is not None:
        fit = fit.with_prior(rule["with_prior"].to(fit.device))
    # Floors and priors come from a sample, which a shuffling loader would draw differently.
    estimator = trees.restore(fit.problem.estimator, stored["limits"])
    fit.problem = replace(fit.problem, estimator=estimator)
    return fit


def restore_run(run: Run, stored: dict[str, Any]) -> None:
    """Into a run just made for the same problem."""
    stored = stored["run"]
    run.n_iter, run.history = (stored[name].cpu().numpy().copy() for name in ("n_iter", "history"))
    run.state = trees.restore(run.state, stored["state"])
    run.stopped = run.state.stopped.cpu().numpy()


def _outline(fit: Fit) -> Tensor:
    data_summary = fit.data_summary
    parts = data_summary.n_rows, data_summary.total, data_summary.low[0], data_summary.high[0]
    return torch.cat([part.cpu().double() for part in parts])


def fingerprint(fit: Fit) -> float:
    """This process's part of a number that tells the rows from others, in any order. Costs a pass.

    It sums a wave over whole rows, so it knows which values go together. Unlike a hash, it forgives
    the last bits, in which a loader's arithmetic may differ from one machine to the next.
    """
    found = _outline(fit)
    (n_rows, total), (low, high) = found[:2], found[2:].chunk(2)
    wave = 1000 * torch.arange(3, 3 + len(low), dtype=low.dtype, device="cpu").log()
    sums = 0.0
    for batch in fit.data:
        for span in spans(batch.x.shape[-2], 2**20 // len(low)):
            rows = _tree.apply(lambda leaf: leaf[0].cpu().double(), batch.block(span))
            phase = ratio(rows.x - low, high - low).nan_to_num(-1) @ wave
            phase = phase if rows.labels is None else phase + rows.labels + 1
            phase = phase if rows.errors is None else phase + rows.errors.abs().sum(-1).log1p()
            sums += float(rows.weights() @ phase.sin())
    return sums * float(n_rows.sqrt() / total)
