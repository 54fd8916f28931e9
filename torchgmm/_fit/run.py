"""One method iterated on a batch of models, each with its own status."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import any_or_unknown, upload
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.result import Result
from torchgmm._methods.method import Method, State
from torchgmm._methods.problem import Problem
from torchgmm._passes.precision import Precision
from torchgmm._passes.rows import Data, Rows
from torchgmm._passes.statistics import Combine, alone, merged

_RECORDED = 2**20  # objectives of one stretch, which the host reads


@dataclass(frozen=True)
class Snapshot:
    """A run as of its last review. An unfinished pass is left out."""

    state: State
    precision: np.ndarray
    n_iter: np.ndarray
    history: np.ndarray
    passes: int


class Run:
    """Feed it each batch of a pass with `observe`, then call `conclude`, until it is `finished`.

    The host reviews the models only once in several passes. Each then keeps the state at which it
    stopped, so results do not depend on the interval. A model whose pass proves to have been too
    coarse goes back to the last review, and on with more precision. Those that are done leave.

    Args:
        source: The model in the data that each of these stands for. None: the same one.
        tick: What `advance` calls after each pass.
    """

    def __init__(
        self,
        method: Method,
        start: Parameters,
        problem: Problem,
        max_iter: int,
        source: Tensor | None = None,
        combine: Combine = alone,
        tick: Callable[["Run"], None] | None = None,
    ) -> None:
        self.method, self.max_iter, self.combine, self.tick = method, max_iter, combine, tick
        self.whole_problem = self.problem = problem
        self.whole_source = self.source = source
        self.pass_, self.guarded = problem.pass_, problem.pass_.least is not None
        self.state: State = method._begin(start, problem)
        n_models = len(start.logits)
        self.passes = 0
        self.active = np.arange(n_models)
        self.n_iter = np.zeros(n_models, dtype=np.int64)
        self.history = self.state.objective.new_zeros(n_models, 0).cpu().numpy()
        self.over = np.zeros(n_models, dtype=bool)
        self.precision = self.pass_.needed(self.state.parameters).cpu().numpy()
        self._retired: list[tuple[State, Tensor]] = []
        self._reviewed = self.state
        self._trail: list[State] = []
        self._tally: Any = None
        self._ceiling = max_iter  # on the iterations of a model, which a stretch can take ahead
        self._next_stretch: float = 0  # the pass from which one may be tried
        self._rest = 0  # passes before that, which double as long as models are handed back
        if max_iter == 0:
            self.over[:] = True
            self._retire(self.over)

    @property
    def finished(self) -> bool:
        return not len(self.active)

    @property
    def objective(self) -> float | None:
        """Of the first model as of the last review, if that has made a pass."""
        n_iter = self.n_iter[0]
        return float(self.history[0, n_iter - 1]) if n_iter else None

    def advance(self, data: Data, seed: int = 0, until: float = math.inf) -> "Run":
        """Make passes over `data` until the run is finished, or has made so many."""
        self._ceiling = int(min(self.max_iter, until))
        # A loader may give other rows in each pass, and other processes have rows too.
        whole = data[0] if isinstance(data, list) and len(data) == 1 else None
        while not self.finished and self.passes < until:
            due = self.passes >= self._next_stretch and not self._trail and self.combine is alone
            if not (due and whole is not None and self._stretch(whole, until)):
                for rows in self.batches(data, seed):
                    self.observe(rows)
                self.conclude(review=self.passes + 1 >= until)
            if self.tick is not None:
                self.tick(self)
        self._ceiling = self.max_iter
        return self

    def _stretch(self, rows: Rows, until: float) -> bool:
        """Have the kernel make many iterations by itself, and return whether it could."""
        n_iter, longest = self.n_iter[self.active], max(_RECORDED // len(self.active), 32)
        most = int(min(until - self.passes, self.max_iter - n_iter.min(), longest, 1024))
        rows = rows if self.source is None else rows.for_models(self.source)
        with self._untracked():
            room = self._upload(self._ceiling - n_iter)
            found = self.method._stretch(self.state, self.problem, rows, room, most)
            if found is None:
                self._next_stretch = math.inf
                return False
            self.state, stretch = found
            facts = torch.stack([stretch.taken, stretch.doubtful, self.state.converged])
            table = torch.cat([facts, stretch.objectives]).cpu().numpy()
            (taken, doubtful, converged), record = table[:3].astype(int), table[3:]
            self._record(record, taken)
            # The models that it handed back get ordinary passes, and the others go along.
            self.passes += int(taken[doubtful == 1].min(initial=len(record)))
            self._rest = max(2 * self._rest, self.pass_.interval) if doubtful.any() else 0
            self._next_stretch = self.passes + self._rest
            self._close(converged == 1)
        return True

    def batches(self, data: Data, seed: int) -> Data:
        """Shuffles derive from the seed and the pass, so that a resumed run repeats them."""
        return self.method._batches(data, (seed * 1_000_003 + self.passes) % 2**63)

    def _untracked(self) -> AbstractContextManager[Any]:
        """Inference mode makes small operations cheaper, where nothing inside uses autograd."""
        return torch.inference_mode() if self.guarded else torch.no_grad()

    def observe(self, rows: Rows | None) -> None:
        """Take in a batch. None stands in for one that this process lacks and others have."""
        with self._untracked():
            tally = None
            if rows is not None and rows.x.shape[-2]:
                rows = rows if self.source is None else rows.for_models(self.source)
                tally = self.method._measure(self.state, self._guarded_problem(), rows)
            if self.problem.stochastic:
                self._update(tally)
            elif tally is not None:
                self._tally = merged(self._tally, tally)

    def _guarded_problem(self) -> Problem:
        if not self.guarded:
            return self.problem
        pass_ = replace(self.pass_, precision=self.precision[self.active])
        return replace(self.problem, pass_=pass_)

    def conclude(self, review: bool = False) -> None:
        """End a pass. `review` makes the host review the models now."""
        with self._untracked():
            if not self.problem.stochastic:
                self._update(self._tally)
            self._tally = None
            self.passes += 1
            self.state = self.method._conclude(self.state, self.problem)
            self._trail.append(self.state)
            left = self.max_iter - self.n_iter[self.active].min()
            due = min(self.pass_.interval, 1 + self.passes * self.pass_.waste, left)
            if review or len(self._trail) >= int(due):
                self._review()

    def _update(self, tally: Any) -> None:
        if (tally := self.combine(tally)) is not None:
            self.state = self.method._update(self.state, self.problem, tally)

    def _upload(self, values: np.ndarray) -> Tensor:
        return upload(values, self.problem.total.device)

    def _review(self) -> None:
        statuses = [(state.converged | state.halted, state.objective) for state in self._trail]
        stopped, objectives = _tree.apply(lambda *leaves: torch.stack(leaves), *statuses)
        room = np.minimum(self._ceiling - self.n_iter[self.active], len(self._trail))
        last = (~stopped).long().cumprod(0).sum(0).minimum(self._upload(room - 1))
        state = self._trail[-1]
        if any_or_unknown(last < len(self._trail) - 1):
            models = self._upload(np.arange(len(room)))
            state = _tree.apply(lambda *leaves: torch.stack(leaves)[last, models], *self._trail)
        sound = state.parameters.is_finite()
        facts = [
            last + 1,
            self._needed(state, last),
            sound,
            state.converged,
            state.halted,
        ]
        # The one transfer to the host.
        table = torch.cat([torch.stack(facts).to(objectives), objectives]).cpu().numpy()
        (taken, needed, is_sound, converged, halted), record = table[:5].astype(int), table[5:]

        used = self.precision[self.active]
        careful = not self.guarded or used == Precision.EXACT
        needed = np.where(is_sound, needed, Precision.EXACT)
        failed = (is_sound == 0) & careful & (room > 0)
        undone = failed | ((needed > used) & self.guarded) | (room == 0)
        if undone.any():
            state = _tree.where(self._upload(undone), self._reviewed, state)
            state = replace(state, floored=state.floored | self._upload(failed))
        self._record(record, np.where(undone, 0, taken))
        self.state, self.precision[self.active], self._trail = state, needed, []

        halted = (halted == 1) & ~undone
        if (halted & (self.n_iter[self.active] < self.max_iter)).any():
            self.state = self.method._recover(self.state, self.problem)
            halted = self.state.halted.cpu().numpy()
        self._close(failed | halted | ((converged == 1) & ~undone))

    def _close(self, stopped: np.ndarray) -> None:
        """End a review. The models that have stopped, or spent their iterations, leave."""
        self._reviewed = self.state
        self.over[self.active] = stopped | (self.n_iter[self.active] >= self.max_iter)
        self._retire(self.over[self.active])

    def _needed(self, state: State, last: Tensor) -> Tensor:
        """The precision for `state`, which is number `last` of the trail, and for the way to it.

        A pass too coarse for a collapsing component blows it up or empties it, which hides that.
        """
        needed = self.pass_.needed(state.parameters)
        if not self.guarded or len(self._trail) == 1:
            return needed
        earlier = [each.parameters for each in self._trail[:-1]]
        sd = torch.stack([p.ellipsoids().conditional_sd for p in earlier])
        alive, end = torch.stack([p.logits for p in earlier]).isfinite(), state.parameters
        suspect = (2 * sd < end.ellipsoids().conditional_sd).any(-1) | end.logits.isinf()
        suspect = (suspect & alive).any(-1)
        suspect &= self._upload(np.arange(len(earlier))).unsqueeze(-1) < last
        if not any_or_unknown(suspect):
            return needed
        then = self.pass_.needed(_tree.cat(earlier)).view_as(suspect)
        return needed.maximum((then * suspect).amax(0))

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
        leaving, staying = self._upload(np.flatnonzero(done)), self._upload(np.flatnonzero(~done))
        self._retired.append((_tree.take(self.state, leaving), self._upload(self.active[done])))
        self.state, self.problem = _tree.take((self.state, self.problem), staying)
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
        self.problem, self.source = self.whole_problem, self.whole_source
        self.active, self._retired, self._trail = np.arange(len(idle)), [], []
        self._retire(idle)

    def _whole_state(self) -> State:
        """Of every model, as of the last review."""
        states, places = zip(
            *self._retired, (self._reviewed, self._upload(self.active)), strict=True
        )
        return _tree.join(states, places)

    @torch.no_grad()
    def result(self) -> Result:
        """Where every model stands, whether or not the run is finished."""
        state, problem = self._whole_state(), self.whole_problem
        steps = np.minimum(np.arange(self.n_iter.max()), self.n_iter[:, None] - 1)
        parameters, degenerate = self.method._estimate(state, problem)
        alive = parameters.logits > -torch.inf
        with_prior = alive & (False if problem.with_prior is None else problem.with_prior)
        at_floor = alive & problem.estimator.at_floor(parameters.components)
        rows = state.parameters.shares * problem.counted.unsqueeze(-1)
        bounds = problem.estimator.bounds(problem.scale)
        return Result(
            parameters=parameters,
            objective=state.objective,
            log_likelihood=torch.full_like(state.objective, torch.nan),
            converged=state.converged,
            degenerate=degenerate,
            regularized=(with_prior | at_floor).any(-1),
            with_prior=with_prior,
            point_masses=alive & problem.estimator.point_masses(parameters.components),
            unused=(rows < 0.5) & (rows < rows.amax(-1, keepdim=True)) & self.method._empties,
            n_iter=self._upload(self.n_iter.copy()),
            history=self._upload(np.take_along_axis(self.history, steps, 1)),
            extras=self.method._extras(state),
            total=problem.total,
            counted=problem.counted,
            scale=problem.scale,
            ridge=bounds.ridge,
            floor=bounds.floor,
            redundant=bounds.redundant,
            unseen=torch.zeros_like(bounds.redundant),
        )

    def snapshot(self) -> Snapshot:
        arrays = self.precision.copy(), self.n_iter.copy(), self.history.copy()
        return Snapshot(self._whole_state(), *arrays, self.passes)

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot, in a run just made for the same problem. It takes the arrays."""
        self.precision, self.n_iter = snapshot.precision, snapshot.n_iter
        self.history, self.passes, state = snapshot.history, snapshot.passes, snapshot.state
        # `max_iter` may have changed.
        self.over = (state.converged | state.halted).cpu().numpy() | (self.n_iter >= self.max_iter)
        self._restart(state, self.over)
