import pytest
import torch
from scipy import integrate, stats

from torchgmm import GaussianMixture, Mixture, MixtureDensityHead, metrics

WEIGHTS, MEANS, SDS = [0.3, 0.7], [-1.0, 2.0], [0.5, 1.5]
VALUES = torch.tensor([-3.0, -1.0, 0.2, 2.0, 5.0], dtype=torch.float64)


def line():
    means, sds = (torch.tensor(v, dtype=torch.float64).unsqueeze(-1) for v in (MEANS, SDS))
    return Mixture(WEIGHTS, means, covariances=sds**2, covariance_type="diag")


def mixed(function, t):
    return sum(w * function(t, m, s) for w, m, s in zip(WEIGHTS, MEANS, SDS, strict=True))


def test_crps_is_the_integral_that_defines_it():
    def crps(y):
        below = integrate.quad(lambda t: mixed(stats.norm.cdf, t) ** 2, -20, y)[0]
        return below + integrate.quad(lambda t: mixed(stats.norm.sf, t) ** 2, y, 20)[0]

    expected = sum(map(crps, VALUES.tolist())) / len(VALUES)
    assert float(metrics.CRPS()(line(), VALUES)) == pytest.approx(expected)


def test_l2e_loss_is_the_integral_that_defines_it():
    square = integrate.quad(lambda t: mixed(stats.norm.pdf, t) ** 2, -20, 20)[0]
    expected = square - 2 * mixed(stats.norm.pdf, VALUES.numpy()).mean()
    assert float(metrics.L2ELoss()(line(), VALUES)) == pytest.approx(expected)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_a_distribution_covers_its_own_samples(level):
    coverage = metrics.IntervalCoverage(level)(line(), line().sample((20_000,)))
    assert float(coverage) == pytest.approx(level, abs=0.012)


@pytest.mark.parametrize(
    ("metric", "whole"),
    [
        (metrics.NegativeLogLikelihood, lambda model, *rows: -model.score(*rows)),
        (metrics.BIC, GaussianMixture.bic),
        (metrics.AIC, GaussianMixture.aic),
        (metrics.L2ELoss, GaussianMixture.l2e_loss),
    ],
)
def test_unequal_batches_give_the_score_of_all_rows(metric, whole):
    x, weight = torch.randn(101, 3, dtype=torch.float64), torch.arange(101) % 3
    model = GaussianMixture(2, 3, dtype=torch.float64)
    x[0] = torch.nan  # of weight 0
    running = metric().float()
    for rows in (slice(0, 90), slice(90, 90), slice(90, None)):
        running.update(model, x[rows], weight[rows])
    torch.testing.assert_close(running.compute(), whole(model, x, weight), rtol=1e-12, atol=0)


def test_a_head_is_scored_row_by_row_and_never_broadcast():
    head, h, y = MixtureDensityHead(4, 1, 3), torch.randn(8, 4), torch.randn(8)
    expected = -head.log_prob(h, y).mean().double()
    for targets in (y, y.unsqueeze(-1)):
        torch.testing.assert_close(metrics.NegativeLogLikelihood()(head(h), targets), expected)
    with pytest.raises(ValueError, match="a value for each distribution"):
        metrics.CRPS()(head(h), y.reshape(8, 1, 1))
    with pytest.raises(ValueError, match="one entry for each row"):
        metrics.CRPS()(head(h), y, torch.ones(8, 1))
    with pytest.raises(ValueError, match="needs one feature"):
        metrics.CRPS()(GaussianMixture(2, 2), torch.randn(8, 2))
    with pytest.raises(ValueError, match="counts the parameters"):
        metrics.BIC()(head(h), y)
