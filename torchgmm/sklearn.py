"""scikit-learn's `GaussianMixture`, with torchgmm's passes over the data."""

import inspect
import warnings
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from torchgmm import _tree
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.plan import Plan
from torchgmm._fit.remedies import degeneracy
from torchgmm._fit.report import FitWarning
from torchgmm._fit.result import Result
from torchgmm._inputs.arrays import as_tensor
from torchgmm._methods.em import EM
from torchgmm._modules import fitting, gaussian_mixture
from torchgmm._passes.choice import score
from torchgmm._passes.kernel import Want

try:
    from sklearn import mixture
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "torchgmm.sklearn needs scikit-learn 1.6 or later. Run: pip install -U scikit-learn"
    ) from error

__all__ = ["GaussianMixture"]

_DTYPES = [np.float64, np.float32]
# Versions that know the array API need to be told which arrays they check.
_CHECK = inspect.signature(mixture.GaussianMixture._check_parameters)
_NAMESPACE = {"xp": np} if "xp" in _CHECK.parameters else {}


class GaussianMixture(mixture.GaussianMixture):
    """A replacement for `sklearn.mixture.GaussianMixture`, which documents its arguments.

    The start is scikit-learn's own, so a `random_state` gives the same fit in both. All state is
    in the usual fitted attributes, which are arrays.

    >>> x = np.random.default_rng(0).normal(size=(400, 2)) + 10 * (np.arange(400) % 2)[:, None]
    >>> np.bincount(GaussianMixture(2, random_state=0).fit_predict(x))
    array([200, 200])
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit by EM. If that fails, the estimator stays as it was."""
        self._validate_params()
        draft = copy(self)
        draft._fit(validate_data(draft, X, dtype=_DTYPES, ensure_min_samples=2))
        # scikit-learn's checks turn the draft's initial parameters into arrays.
        self.__dict__ = vars(draft) | self.get_params(deep=False)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return the likeliest component of each row."""
        return self.fit(X).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest component of each row, `(N,)`."""
        return self._query(X, "label").numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each component for each row, `(N, K)`."""
        return self._query(X, "posterior").numpy()

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-density of each row, `(N,)`."""
        return self._query(X, "log_prob").numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        return tags

    def _fit(self, X: np.ndarray) -> None:
        if len(X) < self.n_components:
            raise ValueError(
                f"Expected n_samples >= n_components but got n_components = {self.n_components}, "
                f"n_samples = {len(X)}. Use fewer components or more rows."
            )
        self._check_parameters(X, **_NAMESPACE)
        warm = self.warm_start and hasattr(self, "converged_")
        starts = [self._resumed(X)] if warm else self._starts(X)
        # A warm start's first iteration is compared with the last one of the previous fit.
        previous = self.lower_bound_ if warm else -np.inf
        settled = warm and abs(self._score(X, "log_prob").mean().item() - previous) < self.tol
        model, plan, result = self._run(
            X, starts, min(self.max_iter, 1) if settled else self.max_iter
        )

        n_iter, converged = result.n_iter.tolist(), (result.converged | settled).tolist()
        history = result.history.to(model.scale.dtype)
        bounds = [each[:n].tolist() for each, n in zip(history, n_iter, strict=True)]
        best = int(np.argmax([each[-1] if each else -np.inf for each in bounds]))
        self._keep(model, best)
        self.n_iter_, self.lower_bounds_ = n_iter[best], bounds[best]
        self.converged_ = converged[best] and self.max_iter > 0
        self.lower_bound_: float = bounds[best][-1] if self.max_iter else -np.inf
        if self.verbose:
            self._recount(bounds, converged, previous)
        if self.max_iter:
            _warn_about(self.converged_, plan, _tree.take(result, best))

    def _starts(self, X: np.ndarray) -> list[Parameters]:
        random_state, starts = check_random_state(self.random_state), []
        for _ in range(self.n_init):
            self._initialize_parameters(X, random_state)
            starts.append(self._as_parameters())
        return starts

    def _resumed(self, X: np.ndarray) -> Parameters:
        if self.means_.shape != (self.n_components, X.shape[1]):
            raise ValueError(
                f"warm_start goes on from means of shape {self.means_.shape}, but this fit needs "
                f"{(self.n_components, X.shape[1])}. Set warm_start=False."
            )
        return self._as_parameters()

    def _run(
        self, X: np.ndarray, starts: list[Parameters], max_iter: int
    ) -> tuple[gaussian_mixture.GaussianMixture, Plan, Result]:
        """All starts at once, as a batch of models."""
        model = gaussian_mixture.GaussianMixture(
            self.n_components, covariance_type=self.covariance_type, reg_covar=self.reg_covar
        )
        init = Mixture._of(_tree.cat([start.reshape(1) for start in starts]))
        options: dict[str, Any] = {"max_iter": max_iter, "tol": self.tol, "init": init, "seed": 0}
        plan, result = fitting.fit(
            model,
            X,
            method=EM(accelerate=False),
            warn=False,
            progress=bool(self.verbose),
            **options,
        )
        return model, plan, result

    @torch.no_grad()
    def _keep(self, model: gaussian_mixture.GaussianMixture, index: int) -> None:
        weights, means, covariances = (
            values[index].numpy().copy()
            for values in (model.weights, model.means, model.covariances)
        )
        if self.covariance_type in ("full", "tied"):
            factor = model.scale_tril[index].double()
            factor = factor[0] if self.covariance_type == "tied" else factor
            identity = torch.eye(factor.shape[-1], dtype=factor.dtype)
            whitening = torch.linalg.solve_triangular(factor, identity, upper=False).mT.numpy()
        else:
            whitening = covariances**-0.5
        self._set_parameters((weights, means, covariances, whitening.astype(means.dtype, "C")))

    def _as_parameters(self) -> Parameters:
        """From the attributes that scikit-learn scores with, so that they can be set by hand."""
        weights, means, whitening = (
            as_tensor(np.asarray(values)).double()
            for values in (self.weights_, self.means_, self.precisions_cholesky_)
        )
        if self.covariance_type in ("full", "tied"):
            # The covariance is A'A for A = whitening⁻¹. QR factors it without squaring its range.
            upper = torch.linalg.qr(whitening.inverse(), mode="r").R
            spread = {"scale_tril": upper.mT * upper.diagonal(0, -2, -1).sign().unsqueeze(-2)}
        else:
            spread = {"covariances": whitening**-2}
        p = Mixture(weights, means, covariance_type=self.covariance_type, **spread)._parameters
        # Some of scikit-learn's starts have weights that do not sum to 1, and it leaves them so.
        return replace(p, logits=weights.log(), vacant=None)

    def _query(self, X: Any, want: Want) -> torch.Tensor:
        check_is_fitted(self)
        return self._score(validate_data(self, X, dtype=_DTYPES, reset=False), want)

    def _score(self, X: np.ndarray, want: Want) -> torch.Tensor:
        x = as_tensor(np.ascontiguousarray(X, np.result_type(X, np.asarray(self.means_))))
        return score(_tree.cast(self._as_parameters(), x.dtype), x, want)

    def _recount(self, bounds: list[list[float]], converged: list[bool], previous: float) -> None:
        """The starts run together, so their logs come afterwards."""
        for number, history in enumerate(bounds):
            print(f"Initialization {number}")
            for n_iter, change in enumerate(np.diff([previous, *history]), 1):
                if n_iter % self.verbose_interval == 0:
                    print(
                        f"  Iteration {n_iter}" + f"\t ll change {change:.5f}" * (self.verbose > 1)
                    )
            if history:
                status = "converged" if converged[number] else "did not converge"
                detail = f" lower bound {history[-1]:.5f}." * (self.verbose > 1)
                print(f"Initialization {status}.{detail}")


def _warn_about(converged: bool, plan: Plan, result: Result) -> None:
    if not converged:
        message = "Best performing initialization did not converge. Raise max_iter or tol."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if result.degenerate:
        message = degeneracy(plan, result, result.degenerate, priors=False)
        warnings.warn(message, FitWarning, stacklevel=4)
