"""Each library behind one interface. A process imports only the one that it measures."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.cases import Problem

REG_COVAR = 1e-6  # the default of scikit-learn and gmm-gpu; pomegranate has none

Scorer = Callable[[], Any]  # the log-density of each row under the fitted model
Fitter = Callable[[int], Scorer]  # runs exactly so many EM iterations from the problem's start


def on_device(problem: Problem, device: str) -> tuple[Any, Any]:
    """The data and the start, as torchgmm takes them."""
    import torch

    from torchgmm import Mixture

    arrays = problem.x, problem.weights, problem.means, problem.covariances
    x, weights, means, covariances = (torch.from_numpy(a).squeeze(0).to(device) for a in arrays)
    kind = problem.case.covariance_type
    return x, Mixture(weights, means, covariances=covariances, covariance_type=kind)


def torchgmm(problem: Problem, device: str) -> Fitter:
    import torch

    from torchgmm import GaussianMixture

    case, (x, start) = problem.case, on_device(problem, device)

    def fit(n_iter: int) -> Scorer:
        model = GaussianMixture(
            case.n_components, covariance_type=case.covariance_type, reg_covar=REG_COVAR
        )
        model.fit(x, init=start, max_iter=n_iter, tol=0, progress=False)
        return torch.no_grad()(lambda: model.log_prob(x).cpu())

    return fit


def scikit_learn(problem: Problem, device: str) -> Fitter:
    from sklearn.mixture import GaussianMixture

    def fit(n_iter: int) -> Scorer:
        models = [
            GaussianMixture(
                problem.case.n_components,
                covariance_type=problem.case.covariance_type,
                reg_covar=REG_COVAR,
                max_iter=n_iter,
                tol=0,
                # Given all three, it skips k-means.
                weights_init=problem.weights[i],
                means_init=problem.means[i],
                precisions_init=problem.precisions[i],
            ).fit(x)
            for i, x in enumerate(problem.x)
        ]
        return lambda: [model.score_samples(x) for model, x in zip(models, problem.x, strict=True)]

    return fit


def pomegranate(problem: Problem, device: str) -> Fitter:
    import torch
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    sets, kind = torch.from_numpy(problem.x).to(device), problem.case.covariance_type

    def fit_one(i: int, n_iter: int) -> Any:
        components = [
            Normal(torch.tensor(mean), torch.tensor(covariance), kind, check_data=False)
            for mean, covariance in zip(problem.means[i], problem.covariances[i], strict=True)
        ]
        priors = torch.tensor(problem.weights[i])
        model = GeneralMixtureModel(components, priors=priors, max_iter=n_iter, check_data=False)
        model.tol = -np.inf  # at 0, it would stop when rounding lowers the likelihood
        return model.to(device).fit(sets[i])

    def fit(n_iter: int) -> Scorer:
        models = [fit_one(i, n_iter) for i in range(len(sets))]
        return lambda: torch.stack(
            [m.log_probability(x) for m, x in zip(models, sets, strict=True)]
        ).cpu()

    return fit


def gmm_gpu(problem: Problem, device: str) -> Fitter:
    import torch
    from gmm_gpu.gmm import GMM

    if problem.case.covariance_type != "full":
        raise NotImplementedError("full covariances only")
    x = torch.from_numpy(problem.x).to(device)

    class Started(GMM):
        def _init_clusters(self, x: Any) -> Any:
            """It would run k-means even when given a start, and discard the result."""
            return torch.zeros(x.shape[:2], dtype=torch.long, device=device)

    def fit(n_iter: int) -> Scorer:
        model = Started(
            problem.case.n_components,
            max_iter=n_iter,
            tol=0,
            reg_covar=REG_COVAR,
            device=device,
            dtype=x.dtype,
            weights_init=torch.tensor(problem.weights, device=device),  # it writes to them
            means_init=torch.tensor(problem.means, device=device),
            precisions_init=torch.tensor(problem.precisions, device=device),
        )
        model.fit(x)
        return lambda: model.score_samples(x).cpu()

    return fit


FITTERS: dict[str, Callable[[Problem, str], Fitter]] = {
    "torchgmm": torchgmm,
    "scikit-learn": scikit_learn,
    "pomegranate": pomegranate,
    "gmm-gpu": gmm_gpu,
}


def from_scratch(library: str, n_components: int, **options: Any) -> Callable[..., Any]:
    """A fit with the library's own start and stopping rule: `fit(x, seed, **overrides)`."""
    if library == "torchgmm":
        from torchgmm import GaussianMixture as Ours

        return lambda x, seed, **overrides: Ours(n_components, **options).fit(
            x, seed=seed, progress=False, **overrides
        )
    from sklearn.mixture import GaussianMixture as Theirs

    return lambda x, seed, **overrides: Theirs(
        n_components, random_state=seed, **options, **overrides
    ).fit(x)


def lowest_bic(library: str, x: Any, codes: bool, seed: int) -> float:
    if library == "torchgmm":
        from torchgmm import select

        types = "all" if codes else "auto"
        return select(x, range(1, 10), types, seed=seed, progress=False).table[0]["bic"]
    return min(
        from_scratch(library, size, covariance_type=kind)(x, seed).bic(x)
        for size in range(1, 10)
        for kind in ("full", "tied", "diag", "spherical")
    )
