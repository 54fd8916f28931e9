"""One L2E step that keeps no state, for a loop of the user's own."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters, log_weights
from torchgmm._methods.l2e import objective
from torchgmm._methods.l2e.objective import Terms
from torchgmm._methods.l2e.weights import best_weights
from torchgmm._methods.problem import Problem
from torchgmm._passes.rows import Rows
from torchgmm.families._family import require_linear


def safeguarded_step(p: Parameters, rows: Rows, problem: Problem) -> tuple[Parameters, Tensor]:
    """One update of the pure objective that never raises it, and its value before.

    So as not to read a value on the host, it tries all its step lengths in one more pass.
    """
    p.normal("L2E")
    require_linear(p.family, "L2E")
    log_unit = objective.log_unit_for(p)
    probe = objective.probe(p, None)
    statistics = problem.expect(probe, rows, normalize=False)
    terms = Terms.at(p, probe, statistics.count, problem.total, log_unit)
    weights, _ = best_weights(terms.overlap, terms.density, p.weights, partial=False, rounds=12)
    gradient = terms.gradient(weights, probe, statistics)
    direction = -objective.newton(
        p, terms.compliance(weights, problem.held(weights == 0)), gradient
    )
    first = (objective.LONGEST_STEP / objective.size(p, direction)).clamp(max=1)

    n_models, n_lengths = len(first), 6
    owner = torch.arange(n_models, device=first.device).repeat(n_lengths)
    shorter = 0.25 ** torch.arange(n_lengths, device=first.device).unsqueeze(-1)
    steps = (shorter * first).reshape(-1, 1) * direction[owner]
    trials = objective.advance(_tree.take(p, owner), steps)
    theirs, g = _tree.take((problem, weights), owner)
    components, _ = theirs.estimator.constrain(
        trials.components, _tree.take(p.components, owner), theirs.held(g == 0)
    )
    trials = replace(trials, components=components)
    probes = objective.probe(trials, None)
    count = theirs.expect(probes, rows.for_models(owner), normalize=False).count
    values = Terms.at(trials, probes, count, theirs.total, log_unit[owner]).value(g)
    enough = values <= terms.value(weights)[owner] + objective.ARMIJO * (
        steps * gradient[owner]
    ).sum(-1)

    any_is, longest = enough.unflatten(0, (n_lengths, n_models)).long().max(0)
    chosen = _tree.take(trials.components, longest * n_models + owner[:n_models])
    components = _tree.where(any_is.bool(), chosen, p.components)
    before = terms.value(p.weights) * log_unit.exp()
    return Parameters(p.family, log_weights(weights), components), before
