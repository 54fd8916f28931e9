"""Random problems, and their answers by the definitions, in float64."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

launch = pytest.importorskip("torchgmm._passes.cpu.launch", exc_type=ModuleNotFoundError)


@dataclass
class Problem:
    x: np.ndarray
    source: np.ndarray
    means: np.ndarray
    factor: np.ndarray
    offset: np.ndarray  # each component's log-density at its mean, times its weight
    weight: np.ndarray | None = None

    def tensors(self):
        diagonal = self.factor.shape[-1] == 1
        scales = self.factor[..., 0] if diagonal else self.factor.diagonal(0, -2, -1)
        logits = self.offset + np.log(scales * (2 * np.pi) ** 0.5).sum(-1)
        arrays = self.x, self.source, self.means, self.factor, logits
        return [torch.from_numpy(array) for array in arrays]

    def expect(self, normalize=True, dtype=torch.float32, exact=False):
        x, *models = self.tensors()
        weight = None if self.weight is None else torch.from_numpy(self.weight)
        return launch.expect(x, weight, models, dtype, normalize, exact)

    def score(self, want, dtype=torch.float32):
        x, *models = self.tensors()
        return launch.score(x, models, dtype, want, exact=False)

    def true_joint(self):
        (m, k, d), n = self.means.shape, self.x.shape[1]
        factor = self.factor * np.eye(d) if self.factor.shape[-1] == 1 else self.factor
        factor = np.broadcast_to(factor, (m, k, d, d))
        joint = np.empty((m, n, k))
        for i, c in np.ndindex(m, k):
            centred = self.x[self.source[i]] - self.means[i, c]
            z = solve_triangular(factor[i, c], centred.T, lower=True)
            joint[i, :, c] = self.offset[i, c] - 0.5 * (z**2).sum(0)
        return joint

    def true_statistics(self, normalize=True):
        joint, x = self.true_joint(), self.x[self.source].astype(np.longdouble)
        weight = np.ones(self.x.shape[:2]) if self.weight is None else self.weight
        weight = weight[self.source, :, None].astype(float)
        if normalize:
            log_prob = logsumexp(joint, -1, keepdims=True)
            r, extra = weight * np.exp(joint - log_prob), (weight * log_prob).sum((1, 2))
        else:
            r, extra = weight * np.exp(joint), (weight * np.exp(2 * joint)).sum(1)
        count = r.sum(1)
        r = r / np.where(count > 0, count, 1)[:, None]
        mean = self.means + np.einsum("mnk,mknd->mkd", r, x[:, None] - self.means[:, :, None])
        centred = (x[:, None] - mean[:, :, None]).astype(float)
        spread = (centred * r.swapaxes(1, 2)[..., None]).swapaxes(2, 3) @ centred
        if self.factor.shape[-1] == 1:
            spread = spread.diagonal(0, -2, -1)[..., None]
        return count, mean.astype(float), spread, extra


def problem(n, d, k, kind="full", dtype=np.float32, *, apart=1.0, centre=0.0):
    """Three models of two data sets, whose clusters lie about `apart` from `centre`."""
    rng = np.random.default_rng(0)
    source = np.array([1, 0, 1])
    centres = centre + apart * rng.normal(size=(2, k, d)) / d**0.5
    x = centres[:, rng.integers(k, size=n)] + rng.normal(size=(2, n, d))
    means = centres[source] + rng.normal(size=(3, k, d)) / d
    factor = rng.uniform(0.9, 1.2, (3, 1 if kind == "tied" else k, d, 1))
    if kind != "diag":
        factor = factor * np.eye(d) + np.tril(rng.normal(size=(*factor.shape[:3], d)), -1) / d
    return Problem(x.astype(dtype), source, means, factor, rng.normal(size=(3, k)) + min(d / 2, 30))


def assert_statistics_right(p, normalize=True, dtype=torch.float32, exact=False):
    """Means and covariances are compared in units of each component's standard deviations."""
    single = p.x.dtype == np.float32 and dtype == torch.float32
    tolerance = 1e-4 if single else 1e-10
    count, mean, spread, extra = p.expect(normalize, dtype, exact)
    true_count, true_mean, true_spread, true_extra = p.true_statistics(normalize)
    np.testing.assert_allclose(count, true_count, rtol=tolerance, strict=True)
    np.testing.assert_allclose(extra, true_extra, rtol=2 * tolerance, strict=True)
    if normalize and spread.shape[1] == p.factor.shape[1] == 1 < count.shape[1]:
        pooled = np.einsum("mk,mkij->mij", true_count, true_spread)[:, None]
        true_spread = pooled / true_count.sum(1)[:, None, None, None]
    assert (mean.shape, spread.shape) == (true_mean.shape, true_spread.shape)
    assert np.isfinite(mean).all()
    assert np.isfinite(spread).all()
    diagonal = spread.shape[-1] == 1
    sd = np.sqrt(true_spread[..., 0] if diagonal else true_spread.diagonal(0, -2, -1))
    units = sd[..., None] * (sd[..., None] if diagonal else sd[..., None, :])
    assert (abs(mean - true_mean) <= tolerance * sd + np.spacing(abs(mean)))[count > 0].all()
    close = (abs(spread - true_spread) <= tolerance * units).all((-2, -1))
    assert (close | (count == 0)).all()
