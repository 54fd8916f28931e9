"""Each remedy that a warning names is tried on the case that raised it."""

import re
import warnings

import numpy as np
import pytest
import torch

from tests.compatibility.stored import Gamma
from tests.lightning.support import loader, trainer
from tests.support import METHODS, faithful, r_table
from torchgmm import EM, FitWarning, GaussianMixture, MixtureModel, sklearn
from torchgmm.families import Gaussian
from torchgmm.lightning import MixtureModule


def iris():
    return r_table("datasets", "iris", "Sepal.Length", "Sepal.Width", "Petal.Length", "Petal.Width")


def drawn(kind, *arguments, size):
    return torch.tensor(getattr(np.random.default_rng(0), kind)(*arguments, size=size))


def told(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return " ".join(str(each.message) for each in caught if each.category is FitWarning)


# The rows, K, and further options.
DEGENERATE = {
    "few rows": lambda: (iris()[::10], 4, {}),
    "rounded": lambda: (iris().round(), 5, {}),
    "wide": lambda: (drawn("normal", size=(20, 30)), 2, {}),
    "a wild row": lambda: (torch.cat([faithful(), torch.tensor([[400.0, 9000]])]), 3, {}),
    "copies": lambda: (torch.cat([drawn("normal", size=(100, 1)), torch.full((10, 1), 10)]), 2, {}),
    "a small group": lambda: (iris(), 2, {"groups": (torch.arange(150) > 4).long()}),
    "gamma": lambda: (torch.cat([drawn("gamma", 3, size=100), torch.full((10,), 30)]), 2, {}),
}


def remedies(message, k):
    """For each that is named, the changes of which one must work."""
    if "fewer components" in message:
        yield [{"k": fewer} for fewer in range(1, k)]
    for name, value in re.findall(r'[Ss]et (\w+)=("\w+"|[\d.e+-]*\d)', message):
        yield [{name: value.strip('"') if name == "covariance_type" else float(value)}]
    if 'EM(prior="auto")' in message:
        yield [{"method": EM("auto")}]


@pytest.mark.parametrize(
    ("case", "method"),
    [
        *((case, "em") for case in DEGENERATE),
        *((case, "l2e") for case in ("few rows", "rounded", "wide", "a small group")),
        ("copies", "gradient"),
    ],
)
def test_every_remedy_for_a_degenerate_fit_mends_it(case, method):
    x, k, options = DEGENERATE[case]()

    def fit(k=k, method=method, covariance_type="full", reg_covar=None):
        family = Gamma() if case == "gamma" else Gaussian(covariance_type)
        return told(MixtureModel(family, k, reg_covar=reg_covar).fit, x, method, seed=0, **options)

    message = fit()
    named = list(remedies(message, k))
    assert named, message
    for changes in named:
        assert any(not fit(**change) for change in changes), changes


@pytest.mark.parametrize("case", ["few rows", "rounded", "wide", "a wild row", "copies"])
def test_so_does_each_of_the_scikit_learn_adapter(case):
    x, k, _ = DEGENERATE[case]()

    def fit(k=k, **options):
        return told(sklearn.GaussianMixture(k, random_state=0, **options).fit, x.numpy())

    message = fit()
    assert "prior" not in message
    named = list(remedies(message, k))
    assert named, message
    for changes in named:
        assert any(not fit(**change) for change in changes), changes


def test_a_group_of_one_row_is_promised_no_remedy():
    message = told(GaussianMixture(2).fit, iris(), groups=(torch.arange(150) > 0).long())
    assert "needs more rows" in message
    assert not list(remedies(message, 2))


@pytest.mark.parametrize("method", METHODS)
def test_every_remedy_for_an_unfinished_fit_mends_it(method):
    model, options = GaussianMixture(2), {"init": faithful()[:2], "max_iter": 2}
    assert "max_iter or tol, or go on" in told(model.fit, faithful(), method, **options)
    assert not told(model.fit, faithful(), method, warm_start=True)
    assert not told(model.fit, faithful(), method, **options | {"max_iter": 2000})
    assert not told(model.fit, faithful(), method, **options | {"max_iter": 100, "tol": 0.5})


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
def test_a_fit_that_the_trainer_cut_short_says_so():
    def train(max_epochs):
        module = MixtureModule(2, init=faithful()[:2])
        return told(trainer(max_epochs=max_epochs).fit, module, loader(faithful(), batch_size=300))

    assert "Raise max_epochs" in train(2)
    assert not train(100)


def test_the_columns_that_a_warning_names_are_enough_to_drop():
    species = torch.eye(3).repeat_interleave(50, 0)
    x = torch.cat([iris(), iris().sum(-1, keepdim=True), species, torch.ones(150, 1)], -1)
    listed = re.match(r"Columns ([\d, ]+) are constant", told(GaussianMixture(1).fit, x))[1]
    kept = [j for j in range(9) if str(j) not in listed.split(", ")]
    assert len(kept) == 6
    assert not told(GaussianMixture(1).fit, x[:, kept])
