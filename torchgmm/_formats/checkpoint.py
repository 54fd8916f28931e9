"""A fit under way, as the tensors and plain values of a checkpoint.

Format 1 has the `run` as of its last review, an outline of the `data`, and the estimator's floors
and priors as `limits`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm._fit.fit import Fit
from torchgmm._fit.run import Run, Snapshot
from torchgmm._formats import trees
from torchgmm._formats.names import PRECISIONS


def store(fit: Fit, run: Run) -> dict[str, Any]:
    snapshot = run.snapshot()
    precision = np.array([PRECISIONS[each] for each in snapshot.precision], dtype=np.int64)
    stored = {
        "state": trees.store(snapshot.state),
        "passes": snapshot.passes,
        "levels": torch.from_numpy(precision),
        "n_iter": torch.from_numpy(snapshot.n_iter),
        "history": torch.from_numpy(snapshot.history),
    }
    return {"run": stored, "data": _outline(fit), "limits": trees.store(fit.problem.estimator)}


def restore_fit(fit: Fit, stored: dict[str, Any]) -> None:
    """Before its run is made."""
    then, now = stored["data"].cpu(), _outline(fit)
    if then.shape != now.shape or not torch.allclose(then, now, rtol=1e-9, atol=0):
        raise ValueError(
            f"The checkpoint was fitted to other data: {int(then[0])} rows, against {int(now[0])} "
            "here, or other values. Resume on the same data, or start a new run with its "
            "model.safetensors as init."
        )
    # Floors and priors come from a sample, which a shuffling loader would draw differently.
    estimator = trees.restore(fit.problem.estimator, stored["limits"])
    fit.problem = replace(fit.problem, estimator=estimator)


def restore_run(run: Run, stored: dict[str, Any]) -> None:
    stored, meanings = stored["run"], {code: each for each, code in PRECISIONS.items()}
    precision = np.array([meanings[code] for code in stored["levels"].tolist()], dtype=np.int64)
    n_iter, history = (stored[name].cpu().numpy().copy() for name in ("n_iter", "history"))
    state = trees.restore(run.snapshot().state, stored["state"])
    run.restore(Snapshot(state, precision, n_iter, history, stored["passes"]))


def _outline(fit: Fit) -> Tensor:
    """Enough of the data to tell it from other data, in whatever order it comes."""
    survey = fit.survey
    parts = survey.n_rows, survey.total, survey.low[0], survey.high[0]
    return torch.cat([part.cpu().double() for part in parts])
