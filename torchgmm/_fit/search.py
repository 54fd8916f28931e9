"""The search for a start: rounds in which each model's best so far competes with new trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchgmm import _tree
from torchgmm._devices import upload
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit import far_rows, moves, pruning
from torchgmm._fit.budget import N_KMEANS
from torchgmm._fit.components import by_model
from torchgmm._fit.determination import undetermined_after
from torchgmm._fit.fit import Fit
from torchgmm._fit.halving import FIRST_CUT, agree, best_trials, halve, objectives, ranking
from torchgmm._fit.result import Result
from torchgmm._fit.run import Run
from torchgmm._fit.starts import draw_starts

_FIRST_STARTS = 24  # on whose agreement the others are spared
_CLOSE = 5  # in the log-likelihood of all rows, after the first passes
_RETRIES = range(N_KMEANS, N_KMEANS + 8)  # random starts, since k-means++ seeks wild rows out
_RETRY_PASSES = 32  # after which a start that will collapse has done so


@dataclass(frozen=True)
class Winners:
    """Each model's best trial so far."""

    start: Parameters  # from which its run began
    result: Result
    agreed: np.ndarray  # whether most of the model's starts reached it


@dataclass(frozen=True)
class Stage:
    """Rounds with one kind of proposal. A model leaves once a round has not improved it.

    Attributes:
        fit: With the sample on which the trials compete.
        rounds: The most for each model.
        propose: From the models and the round's number, as many trials for each, model by model.
            Its first trial is the model itself.
        n_passes: Of a short run for every trial. None: successive halving.
        on_data: Whether that run is on the data, and not on the sample.
        adjust: Corrects the objectives of a short run, `(M, trials)`.
    """

    fit: Fit
    rounds: np.ndarray
    propose: Callable[[Fit, Winners, int], Parameters]
    n_passes: int | None = None
    on_data: bool = False
    adjust: Callable[[Fit, Run, np.ndarray], np.ndarray] = lambda fit, run, scores: scores


@torch.no_grad()
def search(fit: Fit) -> tuple[Parameters, Result | None]:
    """A start for each model, and its result if a fit to the sample is one to the data."""
    if isinstance(fit.plan.init, Parameters):
        return fit.plan.init, None
    starts = draw_starts(fit, range(fit.budget.n_starts))
    if not fit.budget.n_passes:
        return starts, None

    best = _first_round(fit, starts)
    for make in STAGES if fit.plan.is_default else ():
        stage = make(fit, best)
        rounds = stage.rounds.copy()
        for number in range(rounds.max()):
            if len(models := np.flatnonzero(rounds > number)):
                best, improved = _round(stage, best, models, number)
                rounds[models[~improved]] = 0

    # Where the sample is all rows, the winner has converged. A caller that must iterate, as a
    # Trainer does, gets its start.
    start = best.start if fit.data_summary.complete else best.result.parameters
    return start, best.result if fit.data_summary.exact else None


def _first_round(fit: Fit, starts: Parameters) -> Winners:
    run, n_models = fit.run_on_sample(starts), fit.plan.n_models
    if fit.plan.n_init is None:
        _spare_later_starts(fit, run)
        halve(run, [fit.sample], n_models)
    scores = objectives(run.advance([fit.sample]), n_models)
    winners = best_trials(scores)
    start = _tree.take(starts, upload(winners, fit.device))
    return Winners(start, run.result(winners), agree(run, scores, fit.budget.quorum))


def _spare_later_starts(fit: Fit, run: Run) -> None:
    """Where the k-means starts agree, and the first random ones do not beat them."""
    n_models, n_starts = fit.plan.n_models, fit.budget.n_starts
    few = n_starts < 2 * _FIRST_STARTS or fit.budget.n_kmeans >= _FIRST_STARTS
    if few or not fit.plan.is_varied or fit.plan.warm_starts:
        return
    later = np.tile(np.arange(n_starts) >= _FIRST_STARTS, n_models)
    run.stopped |= later
    scores = objectives(run.advance([fit.sample], until=FIRST_CUT), n_models)
    margin = _CLOSE / fit.problem.counted.clamp(min=1).cpu().numpy()[:, None]
    close = scores[:, :N_KMEANS] > scores.max(-1, keepdims=True) - margin
    run.stopped &= ~later | (close.sum(-1) >= N_KMEANS - 1).repeat(n_starts)


def _round(
    stage: Stage, best: Winners, models: np.ndarray, number: int
) -> tuple[Winners, np.ndarray]:
    """The best after a round of some models, and which of those a new trial has won."""
    index = upload(models, stage.fit.device)
    fit = stage.fit.of_some(index)
    theirs = replace(_tree.take(best, index), agreed=best.agreed[models])
    trials = stage.propose(fit, theirs, number)
    run = fit.run(trials) if stage.on_data else fit.run_on_sample(trials)
    data = fit.data if stage.on_data else [fit.sample]
    if stage.n_passes is None:
        halve(run, data, len(models))
    else:
        run.advance(data, until=stage.n_passes)

    scores = stage.adjust(fit, run, objectives(run, len(models)))
    if not fit.plan.method._empties:  # a trial that has lost a component is another model's fit
        alive = run.state.parameters.logits.isfinite().sum(-1).view(scores.shape).cpu().numpy()
        scores = np.where(alive < alive[:, :1], -np.inf, scores)
    won = ranking(scores)[:, 0]

    # A fit that has converged keeps its history, unless it is beaten.
    changed = np.flatnonzero((won > 0) | ~theirs.result.converged.cpu().numpy())
    if len(changed):
        winners = best_trials(scores)[changed]
        index = upload(models[changed], fit.device)
        start = _tree.put(best.start, index, _tree.take(trials, upload(winners, fit.device)))
        best = Winners(start, best.result.revised(index, run.result(winners)), best.agreed)
    return best, won > 0


def more_starts(fit: Fit, best: Winners) -> Stage:
    """A large batch gives each model one start, which a wild row may capture."""

    def failed(fit: Fit, result: Result) -> np.ndarray:
        needs_prior = undetermined_after(fit.plan, result).any(-1) & fit.plan.may_add_prior
        return (result.degenerate | needs_prior).cpu().numpy()

    def propose(fit: Fit, best: Winners, number: int) -> Parameters:
        return by_model([best.start, draw_starts(fit, _RETRIES)], fit.plan.n_models)

    def adjust(fit: Fit, run: Run, scores: np.ndarray) -> np.ndarray:
        return np.where(failed(fit, run.result()).reshape(scores.shape), -np.inf, scores)

    plan, wanted = fit.plan, np.zeros_like(best.agreed)
    if fit.budget.n_starts == 1 and plan.n_components > 1 and not plan.frozen:
        least = plan.n_components * plan.family.min_rows(fit.sample.x.shape[-1])
        wanted = failed(fit, best.result) & (best.result.counted >= least).cpu().numpy()
    return Stage(fit, wanted.astype(int), propose, _RETRY_PASSES, adjust=adjust)


def subsamples(fit: Fit, best: Winners) -> Stage:
    """Where the components have few rows for their shapes."""

    def propose(fit: Fit, best: Winners, number: int) -> Parameters:
        return moves.from_subsamples(fit, best.result.parameters)

    return Stage(fit, ~best.agreed * int(fit.budget.subsamples), propose)


def split_and_merge(fit: Fit, best: Winners) -> Stage:
    """Where the starts disagreed, or some rows are far from all components."""
    rounds = fit.budget.n_rounds * ~best.agreed

    def propose(fit: Fit, best: Winners, number: int) -> Parameters:
        return moves.split_and_merge(fit, best.result.parameters, number)

    if fit.data_summary.exact or not fit.budget.n_rows:
        return Stage(fit, rounds, propose)
    rows, far = far_rows.resample(fit, best.result.parameters, fit.budget.n_rows)
    rounds = np.maximum(rounds, far.cpu().numpy() * max(fit.budget.n_rounds, 1))
    return Stage(fit.with_sample(rows), rounds, propose, FIRST_CUT, adjust=moves.less_optimism)


def fewer_components(fit: Fit, best: Winners) -> Stage:
    """For a method that would empty surplus components, if it could find the way."""
    plan = fit.plan
    prunes = plan.method._empties and plan.may_move and plan.max_iter != 0
    rounds = np.full(plan.n_models, plan.n_components * prunes)

    def propose(fit: Fit, best: Winners, number: int) -> Parameters:
        return pruning.without_some(fit, best.result.parameters)

    return Stage(fit, rounds, propose, pruning.N_PASSES, on_data=True, adjust=pruning.cautiously)


STAGES: list[Callable[[Fit, Winners], Stage]] = [
    more_starts,
    subsamples,
    split_and_merge,
    fewer_components,
]
