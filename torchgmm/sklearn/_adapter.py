"""What both estimators do: scikit-learn's checks, starts and attributes, around one of our fits."""

import inspect
from abc import abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture._base import BaseMixture
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.findings import degeneracy
from torchgmm._fit.report import ignore, warn
from torchgmm._fit.result import Result
from torchgmm._inputs.arrays import as_tensor
from torchgmm._modules.gaussian_mixture import GaussianMixture
from torchgmm._passes.kernel import Want
from torchgmm._passes.scores import score

_DTYPES = [np.float64, np.float32]


class Ending(NamedTuple):
    """Of a batch with one model for each start."""

    model: GaussianMixture
    result: Result
    bounds: Tensor  # (starts, iterations), as scikit-learn has them


class Adapter(BaseMixture):
    @abstractmethod
    def _run(self, X: np.ndarray, starts: list[Any], max_iter: int) -> Ending:
        """From what `_get_start` gave for each start."""

    @abstractmethod
    def _get_start(self) -> Any:
        """From the present attributes."""

    @abstractmethod
    def _keep(self, model: GaussianMixture, result: Result, index: int) -> None:
        """Set the attributes to those of one of the starts."""

    @abstractmethod
    def _logits(self, normals: Parameters) -> Tensor:
        """With which scikit-learn scores the `normals`. They need not be normalized."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """If the fit fails, the estimator stays as it was."""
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
        # Versions that know the array API need to be told which arrays they check.
        knows = "xp" in inspect.signature(self._check_parameters).parameters
        self._check_parameters(X, **{"xp": np} if knows else {})
        warm = self.warm_start and hasattr(self, "converged_")
        starts = [self._resumed(X)] if warm else self._starts(X)
        # A warm start's first iteration is compared with the last one of the previous fit.
        previous, settled = self.lower_bound_ if warm else -np.inf, False
        if warm and self.max_iter:
            ending = self._run(X, starts, 1)
            settled = abs(float(ending.bounds[0, 0]) - previous) < self.tol
        if not settled:
            ending = self._run(X, starts, self.max_iter)
        model, result, history = ending

        n_iter, converged = result.n_iter.tolist(), (result.converged | settled).tolist()
        bounds = [each[:n].tolist() for each, n in zip(history, n_iter, strict=True)]
        best = int(np.argmax([each[-1] if each else -np.inf for each in bounds]))
        self._keep(model, result, best)
        self.n_iter_, self.lower_bounds_ = n_iter[best], bounds[best]
        self.converged_ = converged[best] and self.max_iter > 0
        self.lower_bound_: float = bounds[best][-1] if self.max_iter else -np.inf
        if self.verbose:
            self._recount(bounds, converged, previous)
        if self.max_iter:
            _warn_about(self.converged_, _tree.take(result, best))

    def _starts(self, X: np.ndarray) -> list[Any]:
        random_state, starts = check_random_state(self.random_state), []
        for _ in range(self.n_init):
            self._initialize_parameters(X, random_state)
            starts.append(self._get_start())
        return starts

    def _resumed(self, X: np.ndarray) -> Any:
        if self.means_.shape != (self.n_components, X.shape[1]):
            raise ValueError(
                f"warm_start goes on from means of shape {self.means_.shape}, but this fit needs "
                f"{(self.n_components, X.shape[1])}. Set warm_start=False."
            )
        return self._get_start()

    def _fit_together(
        self, model: GaussianMixture, X: np.ndarray, starts: list[Parameters], **options: Any
    ) -> Result:
        """All starts at once, as a batch of models."""
        init = Mixture._of(_tree.cat([start.reshape(1) for start in starts]))
        progress = bool(self.verbose)
        return model._fit(X, warn=ignore, init=init, seed=0, progress=progress, **options)

    @torch.no_grad()
    def _arrays(self, model: GaussianMixture, index: int) -> tuple[np.ndarray, ...]:
        """The means, the covariances and the Cholesky factors of the precisions."""
        means, covariances = (t[index].numpy().copy() for t in (model.means, model.covariances))
        if self.covariance_type in ("full", "tied"):
            factor = model.scale_tril[index].double()
            factor = factor[0] if self.covariance_type == "tied" else factor
            identity = torch.eye(factor.shape[-1], dtype=factor.dtype)
            whitening = torch.linalg.solve_triangular(factor, identity, upper=False).mT.numpy()
        else:
            whitening = covariances**-0.5
        return means, covariances, whitening.astype(means.dtype, "C")

    def _normals(self) -> Parameters:
        """From the attributes that scikit-learn scores with, so that they can be set by hand."""
        means, whitening = doubles(self.means_), doubles(self.precisions_cholesky_)
        if self.covariance_type in ("full", "tied"):
            # The covariance is A'A for A = whitening⁻¹. QR factors it without squaring its range.
            upper = torch.linalg.qr(whitening.inverse(), mode="r").R
            spread = {"scale_tril": upper.mT * upper.diagonal(0, -2, -1).sign().unsqueeze(-2)}
        else:
            spread = {"covariances": whitening**-2}
        even = means.new_zeros(len(means))
        return Mixture(
            None, means, logits=even, covariance_type=self.covariance_type, **spread
        )._parameters

    def _as_parameters(self) -> Parameters:
        normals = self._normals()
        return replace(normals, logits=self._logits(normals))

    def _query(self, X: Any, want: Want) -> Tensor:
        check_is_fitted(self)
        return self._score(validate_data(self, X, dtype=_DTYPES, reset=False), want)

    def _score(self, X: np.ndarray, want: Want) -> Tensor:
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


def _warn_about(converged: bool, result: Result) -> None:
    if not converged:
        message = "Best performing initialization did not converge. Raise max_iter or tol."
        warn(message, ConvergenceWarning)
    if result.degenerate:
        remedy = "torchgmm.GaussianMixture would regularize it."
        warn(f"{degeneracy(result.degenerate)} {remedy}")


def doubles(values: Any) -> Tensor:
    return as_tensor(np.asarray(values)).double()
