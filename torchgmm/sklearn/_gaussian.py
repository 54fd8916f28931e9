"""The estimator for EM."""

import numpy as np
from sklearn import mixture
from torch import Tensor

from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.result import Result
from torchgmm._methods.em import EM
from torchgmm._modules import gaussian_mixture
from torchgmm.sklearn._adapter import Adapter, Ending, doubles


class GaussianMixture(Adapter, mixture.GaussianMixture):
    """A replacement for `sklearn.mixture.GaussianMixture`, which documents its arguments.

    The start is scikit-learn's own, so a `random_state` gives the same fit in both. All state is
    in the usual fitted attributes, which are arrays.

    >>> x = np.random.default_rng(0).normal(size=(400, 2)) + 10 * (np.arange(400) % 2)[:, None]
    >>> np.bincount(GaussianMixture(2, random_state=0).fit_predict(x))
    array([200, 200])
    """

    def _logits(self, normals: Parameters) -> Tensor:
        # Some of scikit-learn's starts have weights that do not sum to 1, and it leaves them so.
        return doubles(self.weights_).log()

    def _get_start(self) -> Parameters:
        return self._as_parameters()

    def _run(self, X: np.ndarray, starts: list[Parameters], max_iter: int) -> Ending:
        model = gaussian_mixture.GaussianMixture(
            self.n_components, covariance_type=self.covariance_type, reg_covar=self.reg_covar
        )
        method = EM(accelerate=False)
        result = self._fit_together(
            model, X, starts, method=method, max_iter=max_iter, tol=self.tol
        )
        return Ending(model, result, result.history.to(model.scale.dtype))

    def _keep(self, model: gaussian_mixture.GaussianMixture, result: Result, index: int) -> None:
        weights = model.weights[index].detach().numpy().copy()
        self._set_parameters((weights, *self._arrays(model, index)))
