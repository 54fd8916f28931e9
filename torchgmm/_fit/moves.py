"""Ways out of a local optimum. Each gives the trials of `M` models, model by model.

The first trial of each is the model as it is.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import anywhere, full_precision, upload, widen
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.clusters import from_clusters
from torchgmm._fit.components import by_model
from torchgmm._fit.fit import Fit
from torchgmm._fit.merges import Merges, find_merges
from torchgmm._fit.run import Run
from torchgmm._fit.splits import Splits, find_splits
from torchgmm._fit.starts import Starter
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import sums_by
from torchgmm._passes.rows import Rows

_TRIALS, _SUBSAMPLES = 6, 16  # of each kind of move, for each model in a round


def from_subsamples(fit: Fit, p: Parameters) -> Parameters:
    """Estimate the components again from random halves of their rows.

    One with few rows for its shape fits each so well that EM would never take it away.
    """
    n_models, rows = len(p.logits), fit.sample
    owner = torch.arange(n_models, device=fit.device).repeat_interleave(_SUBSAMPLES)
    kept = fit.draws((_SUBSAMPLES, rows.x.shape[-2]), 1).flatten(0, 1) < 0.5
    each = p, fit.problem, fit.problem.pass_.score(p, rows, "label"), fit.each(rows.weights())
    old, problem, cluster, weight = _tree.take(each, owner)
    weight = widen(weight) * kept
    pooled_rows = (weight > 0).sum(-1, keepdim=True) / p.n_components
    with full_precision(fit.device):
        trials = from_clusters(old, rows.for_models(owner), cluster, weight, pooled_rows, problem)
    return by_model([p, trials], n_models)


def _unweighted_kmeans(fit: Fit, p: Parameters) -> Parameters:
    """Far rows are over-represented in the sample, so this finds many far clusters at once."""
    rows = fit.sample
    weight, size = rows.weights(), min(rows.x.shape[-2], fit.summary.x.shape[-2])
    # The far rows are the lightest. All of those are taken, and ever fewer of the heavier ones.
    order = weight.where(weight > 0, torch.inf).argsort(stable=True)
    places = torch.arange(size, device=fit.device)
    index = order[:, places + (weight.shape[-1] - size) * places**2 // size**2]
    x = rows.x.take_along_dim(index.unsqueeze(-1), -2)
    rows = Rows(x, weight.gather(-1, index).sign(), missing=rows.missing)
    with full_precision(fit.device):
        return Starter(rows, p, fit.problem, fit.draws((1, 2 * p.n_components))).starts("kmeans", 0)


def less_optimism(fit: Fit, run: Run, scores: np.ndarray) -> np.ndarray:
    """Less what each trial fits the sample better than it will the data.

    As in AIC, that is a row for each parameter. But a sampled row of a large cluster stands for
    many, and without this a surplus component there would outbid a small cluster that is real.
    """
    assert run.source is not None
    (p, _), total, rows = run.estimate(), run.problem.total, fit.sample.for_models(run.source)
    own = run.problem.pass_.score(p.clusters, rows, "label")
    weight = rows.of_each_model(widen(rows.weights())).expand_as(own)
    count, squares = (sums_by(own, each, p.n_components) for each in (weight, weight.square()))
    excess = (ratio(squares, count) - (total / fit.n_rows[run.source]).unsqueeze(-1)).clamp(min=0)
    kept = ratio(count.square(), squares)  # of the sample's rows. A few are fitted far better
    excess = excess * kept / (kept - p.family.min_rows(p.n_features) - 1).clamp(min=1)
    optimism = p.family.n_parameters(p.components) * excess.mean(-1) / total
    return scores - optimism.nan_to_num().cpu().numpy().reshape(scores.shape)


def split_and_merge(fit: Fit, p: Parameters, number: int) -> Parameters:
    """Merge two components, and use the spare one to split a third."""
    problem, rows = fit.problem, fit.sample
    draws = fit.draws((p.n_components, 3 * _TRIALS), 1 + number)
    with full_precision(fit.device):
        joint = problem.pass_.score(p, rows, "joint").mT.contiguous()
        log_prob = joint.logsumexp(-2)
        log_posterior = joint.sub_(log_prob.unsqueeze(-2))
        posterior = log_posterior.clamp(min=-50).exp_()
        splits = find_splits(p, rows, posterior, problem)
        merges = find_merges(p, rows, log_posterior, posterior, log_prob, problem)
    slots = _choose(splits, merges, draws.mT.reshape(len(draws), _TRIALS, -1))
    unmoved = torch.arange(p.n_components, device=fit.device).expand(len(draws), 1, -1)
    slots = torch.cat([unmoved, slots.view(len(draws), _TRIALS, -1)], 1).flatten(0, 1)
    owner = torch.arange(len(draws), device=fit.device).repeat_interleave(1 + _TRIALS)

    def assemble(own: Tensor, halves: Tensor, merged: Tensor) -> Tensor:
        if own.shape[1] == 1:  # shared
            return own[owner]
        return torch.cat([own, halves, merged], 1)[owner.unsqueeze(-1), slots]

    moved = _tree.apply(assemble, p, splits.halves, merges.merged)
    moved = replace(moved, logits=moved.logits.log_softmax(-1))
    # Unless the rows are a thin sample, the first starts have seen the small clusters too.
    if number or fit.data_summary.exact or fit.data_summary.length <= 4 * rows.x.shape[-2]:
        return moved
    return by_model([moved, _unweighted_kmeans(fit, p)], len(p.logits))


def _choose(splits: Splits, merges: Merges, draws: Tensor) -> Tensor:
    """The components of each trial, `(M R, K)`: the model's own K, its 2 K halves, or its merges.

    A trial makes the best move, and then all others that promise a gain. Gains and costs are rough,
    so each of the R trials sees them through more noise than the one before.
    """
    n_trials, k = draws.shape[1], splits.gain.shape[-1]
    heat = torch.linspace(0, 2, n_trials, device=draws.device).unsqueeze(-1)
    noise = (heat * anywhere(torch.special.ndtri, draws.clamp(1e-6, 1 - 1e-6))).exp()
    gain = (splits.gain.unsqueeze(1) * noise[..., :k]).flatten(0, 1)
    cost = (merges.cost.unsqueeze(1) * noise[..., k:]).flatten(0, 1)
    pairs = merges.pairs.repeat_interleave(n_trials, 0).flatten(1)
    # The loop has many small steps, so a device is better off waiting once.
    gain, cost, pairs = torch.cat([gain, cost, pairs], -1).cpu().tensor_split([k, 3 * k], -1)
    pairs, trials = pairs.long().unflatten(-1, (-1, 2)), torch.arange(len(gain), device="cpu")
    slots = torch.arange(k, device="cpu").repeat(len(gain), 1)
    for made in range(max(k // 3, 1)):
        best, split = gain.masked_fill(slots >= k, -torch.inf).max(-1)
        busy = (slots >= k).gather(-1, pairs.flatten(1)).view_as(pairs).any(-1)
        # Two components have no third, so one of them gives way to a half of the other.
        last_resort = 1e6 * (pairs == split[:, None, None]).any(-1)
        least, pair = (cost + last_resort).masked_fill(busy, torch.inf).min(-1)
        goes = best - least > (0 if made else -torch.inf)
        if not goes.any():
            break
        first, second = pairs[trials, pair].unbind(-1)
        spare, moved = torch.where(first == split, second, first), slots.clone()
        moved[trials, first + second - spare] = 3 * k + pair
        moved[trials, split], moved[trials, spare] = k + 2 * split, k + 2 * split + 1
        slots = moved.where(goes.unsqueeze(-1), slots)
    return upload(slots, draws.device)
