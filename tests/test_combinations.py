"""However features combine, a model fitted among others, or streamed, is the one fitted alone."""

import os

import hypothesis
import numpy as np
import pytest
import torch
from hypothesis import strategies as st

from tests.compatibility.stored import Gamma
from tests.support import TYPES, close, quietly
from torchgmm import EM, L2E, MixtureModel, Prior, Variational, families
from torchgmm.families import (
    Bernoulli,
    Categorical,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Product,
    StudentT,
)

K, D = 2, 3
COLUMNS = {
    "normal": lambda rng, z: 100 + rng.normal(4.0 * z, 1 + z),
    "count": lambda rng, z: rng.poisson(2 + 7 * z),
    "flag": lambda rng, z: rng.random(len(z)) < 0.2 + 0.6 * z,
    "code": lambda rng, z: rng.binomial(3, 0.2 + 0.6 * z),
    "codes": lambda rng, z: rng.binomial(19, 0.3 + 0.4 * z),
    "share": lambda rng, z: rng.beta(3 + 20 * z, 9),
    "amount": lambda rng, z: rng.gamma(3 + 20 * z) * (rng.random(len(z)) < 0.8),
    "wait": lambda rng, z: rng.gamma(3 + 20 * z),
}
FAMILIES = [
    *((Gaussian(kind), ["normal"] * D) for kind in [*TYPES, "VEI", "VVE", "EEV"]),
    *((StudentT(kind), ["normal"] * D) for kind in ("full", "tied", "EVI")),
    (NegativeBinomial(), ["count"] * D),
    (
        Product([(StudentT(dof=4), [0, 2]), (NegativeBinomial(), [1])]),
        ["normal", "count", "normal"],
    ),
    (Poisson(), ["count"] * D),
    (Bernoulli(), ["flag"] * D),
    (Categorical(4), ["code"] * D),
    (Categorical([4, 20, 4]), ["code", "codes", "code"]),
    (Gamma(), ["wait"] * D),
    (families.LogNormal(), ["wait"] * D),
    (families.Beta(), ["share"] * D),
    (families.Hurdle(families.LogNormal("tied")), ["amount"] * D),
    (families.Hurdle(NegativeBinomial()), ["count"] * D),
    (
        Product([(families.Hurdle(families.Gamma()), [0, 2]), (Gaussian(), [1])]),
        ["amount", "normal", "amount"],
    ),
    (Product([(Gaussian(), [0, 2]), (Poisson(), [1])]), ["normal", "count", "normal"]),
    (Product([(Gaussian("diag"), [0]), (Categorical(20), [1, 2])]), ["normal", "codes", "code"]),
]
METHODS = {
    "em": EM(),
    "accelerated": EM(accelerate=True),
    "prior": EM("auto"),
    "own prior": EM(Prior(concentration=2, mean=torch.tensor(101.0), mean_precision=3)),
    "shrunk": EM(shrinkage="auto"),
    "variational": Variational(),
    "l2e": L2E(),
    "gradient": "gradient",
}
FROZEN = [(), (), ["weights"], ["means"], {"means": [True, False]}, ["covariances"]]


def data_set(rng, columns, n, weighted, labelled, missing):
    z = np.arange(n) % 2
    x = np.stack([COLUMNS[name](rng, z) for name in columns], -1).astype(float)
    if missing:
        x[rng.random(x.shape) < 0.15] = np.nan
    found = {"x": x}
    if weighted:
        found["sample_weight"] = weight = rng.integers(4, size=n).astype(float)
        weight[10:20] = 0  # which is a whole batch of a stream
        x[weight == 0] = rng.choice([np.nan, np.inf, -1e30])
    if labelled:
        found["labels"] = np.where(rng.random(n) < labelled, z, -1)
    return {name: torch.tensor(values) for name, values in found.items()}


def padded(sets):
    longest = max(len(each["x"]) for each in sets)

    def pad(values):
        return torch.cat([values, values.new_zeros(longest - len(values), *values.shape[1:])])

    sets = [{"sample_weight": torch.ones(len(each["x"])).double()} | each for each in sets]
    return {name: torch.stack([pad(each[name]) for each in sets]) for name in sets[0]}


def grouped(sets):
    """Interleaved, with each group's rows in their order."""
    order = torch.cat([torch.arange(len(each["x"])) for each in sets]).argsort(stable=True)
    codes = torch.cat([torch.full((len(each["x"]),), g) for g, each in enumerate(sets)])
    table = {name: torch.cat([each[name] for each in sets]) for name in sets[0]} | {"groups": codes}
    return {name: values[order] for name, values in table.items()}


def streamed(table):
    axis = table["x"].ndim - 2
    parts = zip(*(values.split(10, axis) for values in table.values()), strict=True)
    return {"x": [dict(zip(table, part, strict=True)) for part in parts]}


LAYOUTS = {
    "groups": grouped,
    "batch": padded,
    "stream": lambda sets: streamed(sets[0]),
    "streamed batch": lambda sets: streamed(padded(sets)),
}


@hypothesis.settings(
    max_examples=int(os.environ.get("TORCHGMM_DRAWS", 100)),
    derandomize=True,
    deadline=None,
    database=None,
)
@hypothesis.given(
    kind=st.sampled_from(FAMILIES),
    method=st.sampled_from(list(METHODS)),
    layout=st.sampled_from(list(LAYOUTS)),
    start=st.sampled_from(["mixture", "means", "search"]),
    frozen=st.sampled_from(FROZEN),
    weighted=st.booleans(),
    labelled=st.sampled_from([0, 0, 0.3, 1]),
    missing=st.booleans(),
    noise=st.sampled_from([False, False, True]),
    seed=st.integers(0, 1000),
)
def test_models_fitted_together_are_those_fitted_alone(
    kind, method, layout, start, frozen, weighted, labelled, missing, noise, seed
):
    hypothesis.assume(not (method == "gradient" and "stream" in layout))  # which has mini-batches
    # At the very optimum, Adam scales rounding up to whole steps.
    hypothesis.assume(not (method == "gradient" and labelled == 1 and start != "mixture"))
    hypothesis.assume(start == "mixture" or (start == "means" and "means" in frozen) or not frozen)
    (family, columns), rng = kind, np.random.default_rng(seed)
    sizes = [70] if layout == "stream" else [70, 45, 110]
    sets = [data_set(rng, columns, n, weighted, labelled, missing) for n in sizes]
    other = data_set(rng, columns, 60, False, False, False)["x"]
    known = MixtureModel(family, K).init_from(other, seed=0)
    init = {"mixture": known.distribution(), "means": known.means, "search": None}[start]
    options = {"init": init, "frozen": frozen, "n_init": 1, "max_iter": 4, "tol": 0, "seed": seed}

    def fit(data):
        model = MixtureModel(family, K, missing="marginalize" if missing else "raise", noise=noise)
        with quietly():
            return model.fit(method=METHODS[method], **data, **options)

    try:
        alone = [fit(each) for each in sets]
    except ValueError as error:
        refusal = str(error)
    else:
        refusal = None
    if refusal is not None:
        assert any(cause in refusal for cause in REFUSALS)
        with pytest.raises(ValueError, match="|".join(REFUSALS)):
            fit(LAYOUTS[layout](sets))
        return

    together = fit(LAYOUTS[layout](sets))
    for g, (model, each) in enumerate(zip(alone, sets, strict=True)):
        own = (lambda t: t) if layout == "stream" else (lambda t, g=g: t[g])
        x, weight = each["x"], each.get("sample_weight")
        close(own(together.weights), model.weights, 1e-6)
        close(own(together.means), model.means, 1e-6)
        close(own(together.report.log_likelihood), model.score(x, weight), 1e-6)
        alike = together if layout == "stream" else together[g]
        close(
            alike.bic(x, np.ones(len(x)) if weight is None else weight), model.bic(x, weight), 1e-6
        )
        assert own(together.report.regularized) == model.report.regularized
        assert own(together.report.degenerate) == model.report.degenerate


# What the manual says does not combine.
REFUSALS = (
    "L2E",
    "Trimmed starts",
    "has no covariances",
    "cannot be set by their means",
    "cannot keep",
    "Variational Bayes",
    "shrinkage is for",
    "Uniform noise",
    "for all components or",
)
