"""The driver: one method iterated on a batch of models, each with its own status."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown
from torchgmm._distribution.parameters import Parameters
from torchgmm._methods.method import Method, Result, State, Task
from torchgmm._passes import precision, sweep
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import Combine, alone, merged


@dataclass(frozen=True)
class Outcome:
    """How each of `M` runs ended. `history` is `(M, iterations)`, and repeats its last value."""

    result: Result
    objective: Tensor
    converged: Tensor
    n_iter: Tensor
    history: Tensor


class Run:
    """Feed it each batch of a pass with `observe`, then call `conclude`, until it is `finished`.

    The host looks at the models only once in `stretch` passes. Each then keeps the state at which
    it stopped, so results do not depend on `stretch`. A model whose pass proves to have been too
    coarse goes back to the last look, and on with more precision. Those that are done leave.

    Args:
        source: The model in the data that each of these stands for. None: the same one.
        least: The least `Precision` of a pass. None: the passes need no guard.
        waste: The longest stretch as a share of the passes so far, which bounds those in vain.
        fused: Whether to keep to the kernel, even for small batches and as models leave.
    """

    def __init__(
        self,
        method: Method,
        start: Parameters,
        task: Task,
        max_iter: int,
        *,
        source: Tensor | None = None,
        least: Precision | None = None,
        stretch: int = 1,
        waste: float = math.inf,
        fused: bool = False,
        combine: Combine = alone,
    ) -> None:
        self.method, self.max_iter, self.stretch, self.combine = method, max_iter, stretch, combine
        self.whole_task = self.task = task
        self.whole_source = self.source = source
        self.least, self.waste, self.fused = least, min(waste, stretch), fused
        self.state: State = method._begin(start, task)
        n_models = len(start.logits)
        self.passes = 0
        self.active = np.arange(n_models)
        self.n_iter = np.zeros(n_models, dtype=np.int64)
        self.history = self.state.objective.new_zeros(n_models, 0).cpu().numpy()
        self.over = np.zeros(n_models, dtype=bool)
        self.levels = self._needed(self.state).cpu().numpy()
        self._retired: list[tuple[State, Tensor]] = []
        self._reviewed = self.state
        self._trail: list[State] = []
        self._tally: Any = None
        if max_iter == 0:
            self.over[:] = True
            self._retire(self.over)

    @property
    def finished(self) -> bool:
        return not len(self.active)

    def advance(
        self,
        data: Data,
        seed: int = 0,
        until: float = math.inf,
        tick: Callable[["Run"], None] | None = None,
    ) -> "Run":
        """Make passes over `data` until the run is finished, or has made so many."""
        while not self.finished and self.passes < until:
            for rows in self.batches(data, seed):
                self.observe(rows)
            self.conclude(look=self.passes + 1 >= until)
            if tick is not None:
                tick(self)
        return self

    def batches(self, data: Data, seed: int) -> Data:
        """Shuffles derive from the seed and the pass, so that a resumed run repeats them."""
        return self.method._batches(data, (seed * 1_000_003 + self.passes) % 2**63)

    def _untracked(self) -> AbstractContextManager[Any]:
        """Inference mode makes small operations cheaper, where nothing inside uses autograd."""
        return torch.no_grad() if self.least is None else torch.inference_mode()

    def observe(self, rows: Rows | None) -> None:
        """Take in a batch. None stands in for one that this process lacks and others have."""
        with self._untracked():
            tally = None
            if rows is not None and rows.x.shape[-2]:
                rows = rows if self.source is None else rows.for_models(self.source)
                rows = replace(rows, fused=self.fused)
                levels = None if self.least is None else self.levels[self.active]
                tally = self.method._measure(self.state, self.task, rows, levels)
            if self.task.stochastic:
                self._update(tally)
            elif tally is not None:
                self._tally = merged(self._tally, tally)

    def conclude(self, look: bool = False) -> None:
        """End a pass. `look` makes the host look now, whatever the stretch."""
        with self._untracked():
            if not self.task.stochastic:
                self._update(self._tally)
            self._tally = None
            self.passes += 1
            self.state = self.method._conclude(self.state, self.task)
            self._trail.append(self.state)
            left = self.max_iter - self.n_iter[self.active].min()
            if look or len(self._trail) >= min(
                self.stretch, 1 + int(self.passes * self.waste), left
            ):
                self._review()

    def _update(self, tally: Any) -> None:
        if (tally := self.combine(tally)) is not None:
            self.state = self.method._update(self.state, self.task, tally)

    def _needed(self, state: State) -> Tensor:
        if self.least is None:
            return torch.zeros_like(state.objective, dtype=torch.int64)
        needed = precision.needed(state.parameters, self.task.dtype, bool(self.method._normalize))
        return needed.clamp(min=self.least)

    def _index(self, index: np.ndarray) -> Tensor:
        return torch.as_tensor(index, device=self.task.total.device)

    def _review(self) -> None:
        statuses = [(state.converged | state.halted, state.objective) for state in self._trail]
        stopped, objectives = _tree.apply(lambda *leaves: torch.stack(leaves), *statuses)
        room = np.minimum(self.max_iter - self.n_iter[self.active], len(self._trail))
        last = (~stopped).long().cumprod(0).sum(0).minimum(self._index(room - 1))
        state = self._trail[-1]
        if any_or_unknown(last < len(self._trail) - 1):
            models = self._index(np.arange(len(room)))
            state = _tree.apply(lambda *leaves: torch.stack(leaves)[last, models], *self._trail)
        sound = state.parameters.is_finite()
        facts = [last + 1, self._needed(state), sound, state.converged, state.halted]
        # The one transfer to the host.
        table = torch.cat([torch.stack(facts).to(objectives), objectives]).cpu().numpy()
        (taken, needed, is_sound, converged, halted), record = table[:5].astype(int), table[5:]

        used = self.levels[self.active]
        careful = self.least is None or used == Precision.EXACT
        needed = np.where(is_sound, needed, Precision.EXACT)
        failed = (is_sound == 0) & careful
        undone = failed | ((needed > used) & (self.least is not None))
        if undone.any():
            state = _tree.where(self._index(undone), self._reviewed, state)
            state = replace(state, floored=state.floored | self._index(failed))
        self._record(record, np.where(undone, 0, taken))
        self.state, self.levels[self.active], self._trail = state, needed, []

        halted = (halted == 1) & ~undone
        if (halted & (self.n_iter[self.active] < self.max_iter)).any():
            self.state = self.method._recover(self.state, self.task)
            halted = self.state.halted.cpu().numpy()
        spent = self.n_iter[self.active] >= self.max_iter
        self._reviewed = self.state
        self.over[self.active] = failed | halted | spent | ((converged == 1) & ~undone)
        self._retire(self.over[self.active])

    def _record(self, objectives: np.ndarray, taken: np.ndarray) -> None:
        step, model = np.nonzero(np.arange(len(objectives))[:, None] < taken)
        ends = self.n_iter[self.active] + taken
        if (short := ends.max() - self.history.shape[1]) > 0:
            self.history = np.pad(self.history, ((0, 0), (0, max(short, self.history.shape[1]))))
        index = self.active[model]
        self.history[index, self.n_iter[index] + step] = objectives[step, model]
        self.n_iter[self.active] = ends

    def _retire(self, done: np.ndarray) -> None:
        if not done.any():
            return
        leaving, staying = self._index(np.flatnonzero(done)), self._index(np.flatnonzero(~done))
        self._retired.append((_tree.take(self.state, leaving), self._index(self.active[done])))
        self.state, self.task = _tree.take((self.state, self.task), staying)
        self.source = staying if self.source is None else self.source[staying]
        self.active, self._reviewed = self.active[~done], self.state

    def focus(self, models: Tensor) -> None:
        """Go on with only these, unless they are over. The others wait, and can be called back."""
        idle = np.ones_like(self.over)
        idle[models.cpu().numpy()] = False
        if not np.array_equal(np.flatnonzero(~(idle | self.over)), self.active):
            self._restart(self._whole_state(), idle | self.over)

    def _restart(self, state: State, idle: np.ndarray) -> None:
        self.state = self._reviewed = state
        self.task, self.source = self.whole_task, self.whole_source
        self.active, self._retired, self._trail = np.arange(len(idle)), [], []
        self._retire(idle)

    def _whole_state(self) -> State:
        """Of every model, as of the last look."""
        states, places = zip(
            *self._retired, (self._reviewed, self._index(self.active)), strict=True
        )
        return _tree.join(states, places)

    @torch.no_grad()
    def outcome(self) -> Outcome:
        """Where every model stands, whether or not the run is finished."""
        state = self._whole_state()
        steps = np.minimum(np.arange(self.n_iter.max()), self.n_iter[:, None] - 1)
        history = state.objective.new_tensor(np.take_along_axis(self.history, steps, 1))
        result = self.method._result(state, self.whole_task)
        return Outcome(
            result, state.objective, state.converged, self._index(self.n_iter.copy()), history
        )

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors that hold the run as of its last look. An unfinished pass is left out."""
        arrays = {name: torch.tensor(getattr(self, name), device="cpu") for name in _ARRAYS}
        return {"state": self._whole_state(), "passes": self.passes, **arrays}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from `state_dict()`, in a run just made for the same task."""
        for name in _ARRAYS:
            setattr(self, name, saved[name].cpu().numpy().copy())
        state, self.passes = saved["state"], saved["passes"]
        # `max_iter` may have changed.
        self.over = (state.converged | state.halted).cpu().numpy() | (self.n_iter >= self.max_iter)
        self._restart(state, self.over)


_ARRAYS = ("levels", "n_iter", "history")


def pace(p: Parameters, method: Method, n_rows: int, gaps: bool, fused: bool) -> dict[str, Any]:
    """The options of `Run` that suit one of this size."""
    work, least = sweep.work(p, n_rows), None
    if method._normalize is not None and sweep.tunable(p, gaps):
        least = Precision.WIDE if work < sweep.SMALL and not fused else Precision.NATIVE
    # On a CPU a look costs only its overhead, and a pass made in vain can cost far more.
    costly = p.logits.device.type == "cpu" and work > 32 * sweep.SMALL
    waste = min(0.3, (4e8 if fused else 1e8) / work) if costly else math.inf
    return {"least": least, "stretch": 8, "waste": waste, "fused": fused}
