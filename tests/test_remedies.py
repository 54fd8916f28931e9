"""Each remedy that a warning names is tried on the case that raised it."""

import re
import warnings

import numpy as np
import pytest
import torch

from tests.compatibility.stored import Gamma
from tests.lightning.support import loader, trainer
from tests.support import METHODS, faithful, r_table
from torchgmm import FitWarning, GaussianMixture, MixtureModel, sklearn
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


@pytest.mark.parametrize("case", [case for case in DEGENERATE if case != "gamma"])
def test_the_default_mends_what_leaves_the_textbook_fit_degenerate(case):
    x, k, options = DEGENERATE[case]()
    message = told(GaussianMixture(k, reg_covar=0).fit, x, n_init=1, seed=0, **options)
    assert "default regularization would mend that" in message
    assert not told(GaussianMixture(k).fit, x, n_init=1, seed=0, **options)
    assert not told(GaussianMixture(k).fit, x, seed=0, **options)


@pytest.mark.parametrize("case", ["few rows", "wide", "a small group"])
def test_l2e_and_the_scikit_learn_adapter_point_to_it(case):
    x, k, options = DEGENERATE[case]()
    assert 'method="em"' in told(GaussianMixture(k).fit, x, "l2e", seed=0, **options)
    if not options:
        message = told(sklearn.GaussianMixture(k, random_state=0).fit, x.numpy())
        assert "torchgmm.GaussianMixture would regularize" in message


def test_a_family_with_no_regularization_is_mended_by_fewer_components():
    x, k, _ = DEGENERATE["gamma"]()
    assert "Use fewer components" in told(MixtureModel(Gamma(), k).fit, x, seed=0)
    assert not told(MixtureModel(Gamma(), k - 1).fit, x, seed=0)


def test_a_group_of_one_row_is_promised_no_remedy():
    message = told(GaussianMixture(2).fit, iris(), groups=(torch.arange(150) > 0).long())
    assert message.endswith("needs more rows.")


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
    listed = re.match(r"Columns ([\d, ]+) are const", told(GaussianMixture(1, reg_covar=0).fit, x))[
        1
    ]
    kept = [j for j in range(9) if str(j) not in listed.split(", ")]
    assert len(kept) == 6
    assert not told(GaussianMixture(1, reg_covar=0).fit, x[:, kept])
    assert not told(GaussianMixture(1).fit, x)
