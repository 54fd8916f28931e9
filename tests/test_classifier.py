"""A mixture for each class."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special
from sklearn.datasets import load_digits, load_wine
from sklearn.mixture import GaussianMixture as Sklearn
from torch import nn

from tests.support import blobs, close, r_frame
from torchgmm import MixtureClassifier, load
from torchgmm.families import Poisson


def by_sklearn(x, y, new, **options):
    each = (Sklearn(1, **options).fit(x[y == c]).score_samples(new) for c in np.unique(y))
    return np.stack([*each], -1) + np.log(np.unique(y, return_counts=True)[1] / len(y))


def test_one_component_each_is_quadratic_discriminant_analysis():
    x, y = load_wine(return_X_y=True)
    classifier = MixtureClassifier(reg_covar=0).fit(x, 10 * y + 5)
    joint = by_sklearn(x, y, x, reg_covar=0)
    assert classifier.class_names == ["5", "15", "25"]
    close(classifier(x), joint, 1e-6)
    close(classifier.log_prob(x), special.logsumexp(joint, -1), 1e-6)
    close(classifier.predict_proba(x), special.softmax(joint, -1), 1e-6)
    close(classifier.predict(x), joint.argmax(-1))
    close(classifier(torch.tensor(x).view(2, 89, 13)), joint.reshape(2, 89, 3), 1e-6)


@pytest.mark.parametrize("options", [{}, {"covariance_type": "lowrank", "rank": 8}])
def test_on_few_sparse_rows_it_beats_scikit_learn(options):
    x, y = load_digits(return_X_y=True)
    theirs = by_sklearn(x[::6], y[::6], x[1::6]).argmax(-1)
    ours = MixtureClassifier(**options).fit(x[::6], y[::6], seed=0).predict(x[1::6]).numpy()
    assert (ours == y[1::6]).mean() > max((theirs == y[1::6]).mean(), 0.93)


@pytest.mark.parametrize("named", [True, False])
def test_a_frame_goes_by_names_and_its_column_of_classes_is_no_feature(named, tmp_path):
    iris = r_frame("datasets", "iris").drop(columns="rownames")
    iris.loc[3, "Sepal.Width"] = np.nan
    classifier = MixtureClassifier(missing="marginalize")
    classifier.fit(iris, "Species" if named else iris.Species).save(tmp_path / "c")
    loaded = load(tmp_path / "c")
    found = np.array(loaded.class_names)[loaded.predict(iris.iloc[:, ::-1])]
    assert (found == iris.Species).mean() > 0.97
    assert loaded(iris).equal(classifier(iris))
    assert loaded.fit(iris[50:], "Species").class_names == ["versicolor", "virginica"]


def test_auto_gives_each_class_its_own_size_and_a_state_dict_keeps_it():
    x, cluster = blobs(600, gap=9)
    classifier = MixtureClassifier("auto").fit(x, cluster > 0, seed=0)
    assert (classifier.mixtures.weights > 0).sum(-1).tolist() == [1, 2]
    fresh = MixtureClassifier("auto")
    fresh.load_state_dict(classifier.state_dict())
    for other in fresh, copy.deepcopy(classifier), pickle.loads(pickle.dumps(classifier)):
        assert other(x).equal(classifier(x))


@pytest.mark.parametrize("size", [2, "auto"])
def test_it_is_tuned_as_a_last_layer_by_an_optimizer_that_was_made_before_the_fit(size):
    x, y = blobs(gap=2, dtype=torch.float32)
    network = nn.Sequential(nn.Linear(3, 2), MixtureClassifier(size, covariance_type="diag"))
    optimizer = torch.optim.Adam(network.parameters(), 0.03)
    network[1].fit(network[0](x), y, seed=0)
    before, losses = copy.deepcopy(network.state_dict()), []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append(nn.functional.cross_entropy(network(x), y))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.9 * losses[0]
    moved = {name for name, now in network.named_parameters() if not before[name].equal(now)}
    assert moved >= dict(network.named_parameters()).keys() - {"1.mixtures.logits"}


def test_weights_set_the_priors_and_any_family_will_do():
    x, y = torch.tensor([0.0, 1, 2, 20, 22]), [0, 0, 0, 1, 1]
    classifier = MixtureClassifier(family=Poisson()).fit(x, y, sample_weight=[1, 1, 1, 3, 3])
    close(classifier.class_logits.exp(), [1 / 3, 2 / 3], 1e-6)
    assert classifier.predict([[3], [15]]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("y", "message"),
    [([0, 1, None] * 100, "no class in row 2"), ([0, 1], "300 rows"), (np.eye(300), "argmax")],
)
def test_wrong_classes_leave_it_as_it_was(y, message):
    x, labels = blobs()
    classifier = MixtureClassifier().fit(x, labels)
    before = classifier(x)
    with pytest.raises(ValueError, match=message):
        classifier.fit(x, y)
    assert classifier(x).equal(before)
    with pytest.raises(ValueError, match="NaN in row 0"):
        classifier.predict(x * torch.nan)


def test_classes_keep_a_categoricals_order_and_are_no_feature_of_a_shuffled_frame():
    x, y = blobs(gap=9)
    frame = pd.DataFrame(x.numpy(), columns=[*"abc"]).assign(label=y.numpy())
    classifier = MixtureClassifier().fit(frame.sample(frac=1, random_state=0), frame.label)
    assert classifier.mixtures.feature_names == [*"abc"]
    grades = pd.Series(pd.Categorical.from_codes(y, ["low", "mid", "high"]))
    assert MixtureClassifier().fit(x, grades).predict(x).equal(y)


def test_errors_have_the_leading_axes_of_their_rows():
    x, y = blobs()
    classifier, rows = MixtureClassifier().fit(x, y), x[:12].view(3, 4, 3)
    found = classifier(rows, error_covariance=rows.square())
    close(found.flatten(0, 1), classifier(x[:12], error_covariance=x[:12].square()))
