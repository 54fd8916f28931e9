"""One method iterated on a batch of models, each until it stops."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import upload
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.result import Result
from torchgmm._methods import fused
from torchgmm._methods.iterate import Iteration, Progress, finite, iterate
from torchgmm._methods.method import Method, State, Stochastic
from torchgmm._methods.problem import Problem
from torchgmm._passes.pass_ import log
from torchgmm._passes.rows import Data, Rows, for_models


class Run:
    """Call `advance`. A Trainer instead feeds each batch to `observe`, and then calls `conclude`.

    Args:
        source: The model in the data that each of these stands for. None: the same one.
        tick: What `advance` calls with the run, and the passes that it has just made.
    """

    def __init__(
        self,
        method: Method,
        start: Parameters,
        problem: Problem,
        max_iter: int,
        source: Tensor | None = None,
        tick: Callable[["Run", int], None] | None = None,
    ) -> None:
        self.method, self.problem, self.max_iter = method, problem, max_iter
        self.source, self.tick = source, tick
        self.state: State = method._begin(start, problem)
        n_models = len(start.logits)
        self.n_iter = np.zeros(n_models, dtype=np.int64)
        self.history = torch.zeros(n_models, 0, dtype=start.logits.dtype, device="cpu").numpy()
        self.stopped = np.zeros(n_models, dtype=bool)  # by the method, or by the caller
        self._iteration: Iteration | None = None

    @property
    def running(self) -> np.ndarray:
        return ~self.stopped & (self.n_iter < self.max_iter)

    @property
    def finished(self) -> bool:
        return not self.running.any()

    @property
    def objective(self) -> float | None:
        """Of the first model, if that has made a pass."""
        return float(self.history[0, self.n_iter[0] - 1]) if self.n_iter[0] else None

    def advance(self, data: Data, seed: int = 0, until: float = math.inf) -> "Run":
        """Iterate on `data` until each model has stopped, or has made so many iterations."""
        until, step = int(min(until, self.max_iter)), iterate
        if (reason := fused.declines(self.method, self.state, self.problem, data)) is None:
            step = fused.iterate
        else:
            log.debug("The fused iterations decline: %s", reason)

        # Models leave the batch as they are done, and the states are put together at the end.
        models, state, problem = np.arange(len(self.n_iter)), self.state, self.problem
        data, left = data if self.source is None else for_models(data, self.source), []
        with self._untracked():
            while (stay := self.running[models] & (self.n_iter[models] < until)).any():
                if not stay.all():
                    staying, leaving = self._places(stay), self._places(~stay)
                    left.append((_tree.take(state, leaving), models[~stay]))
                    state, problem = _tree.take((state, problem), staying)
                    models, data = models[stay], for_models(data, staying)
                done = int(self.n_iter[models].max())
                # Shuffles follow from the seed and the pass, so that a resumed run repeats them.
                shuffle = (seed * 1_000_003 + done) % 2**63
                progress = step(self.method, state, problem, data, until - done, shuffle)
                state = self._record(progress, models)
        if left:
            states, places = zip(*left, (state, models), strict=True)
            state = _tree.join(states, [self._upload(np.concatenate(places))])
        self.state = state
        return self

    def observe(self, rows: Rows | None) -> None:
        self._iteration = self._iteration or Iteration(self.method, self.state, self.problem)
        with self._untracked():
            self._iteration.observe(rows)

    def conclude(self) -> None:
        iteration, self._iteration = self._iteration, None
        assert iteration is not None
        with self._untracked():
            state = iteration.finish()
            once = torch.ones_like(state.halted, dtype=torch.int64)
            progress = Progress(state, state.objective.unsqueeze(-1), once)
            self.state = self._record(finite(self.state, progress), np.arange(len(self.n_iter)))

    def _record(self, progress: Progress, models: np.ndarray) -> State:
        status = torch.stack([progress.n_iter, progress.state.stopped], -1)
        table = torch.cat([status, progress.objectives], -1).cpu().numpy()  # the one wait
        n_iter, objectives = table[:, 0].astype(int), table[:, 2:]
        if (short := (self.n_iter[models] + n_iter).max() - self.history.shape[1]) > 0:
            more = max(short, 32, self.history.shape[1])
            self.history = np.pad(self.history, ((0, 0), (0, more)))
        model, step = np.nonzero(np.arange(objectives.shape[1]) < n_iter[:, None])
        self.history[models[model], self.n_iter[models[model]] + step] = objectives[model, step]
        self.n_iter[models] += n_iter
        self.stopped[models] = table[:, 1] > 0
        if self.tick is not None:
            self.tick(self, int(n_iter.max()))
        return progress.state

    def estimate(self) -> tuple[Parameters, Tensor]:
        """The models, and their objective: −inf for one that is degenerate."""
        p, degenerate = self.method._estimate(self.state, self.problem)
        objective = self.state.objective
        return p, objective.masked_fill(degenerate | objective.isnan(), -torch.inf)

    @torch.no_grad()
    def result(self, models: np.ndarray | None = None) -> Result:
        """Where these models stand, by default all, whether or not the run is finished."""
        models = np.arange(len(self.n_iter)) if models is None else models
        state, problem = _tree.take((self.state, self.problem), self._upload(models))
        n_iter = self.n_iter[models]
        steps = np.minimum(np.arange(n_iter.max()), n_iter[:, None] - 1)
        history = np.take_along_axis(self.history[models], steps, 1)
        return Result.of(self.method, state, problem, self._upload(n_iter), self._upload(history))

    def _untracked(self) -> AbstractContextManager[Any]:
        """Inference mode makes small operations cheaper, where nothing inside uses autograd."""
        elliptical = self.state.parameters.family.is_elliptical
        needs_autograd = isinstance(self.method, Stochastic) or not elliptical
        return torch.no_grad() if needs_autograd else torch.inference_mode()

    def _places(self, mask: np.ndarray) -> Tensor:
        return self._upload(np.flatnonzero(mask))

    def _upload(self, values: np.ndarray) -> Tensor:
        return upload(values, self.problem.total.device)
