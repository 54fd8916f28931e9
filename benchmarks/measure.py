"""The measurements. Each runs in a fresh process, and returns a dict for JSON."""

import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import psutil

from benchmarks import awkward, contenders, files, growth, real, special, tables
from benchmarks.cases import Case, Problem
from benchmarks.peak import peak_of

Result = dict[str, Any]

N_ITER, WARM_UP = 20, 2
PATIENCE = 20.0  # seconds, after which a measurement is not repeated


@dataclass(frozen=True)
class Bench:
    """One library on one device."""

    library: str
    device: str
    repeats: int

    def machine(self) -> Result:
        """The devices, and the most FLOP/s that a matrix product reaches on each."""
        import torch

        found = torch.accelerator.current_accelerator(check_available=True)
        peaks: dict[str, dict[str, float]] = {}
        for device in ["cpu", *([found.type] if found else [])]:
            bench, peaks[device] = Bench(self.library, device, 1), {}
            for dtype in ["float32"] if device == "mps" else ["float32", "float64"]:
                n = 1024 if device == "cpu" else 8192
                a = torch.randn(n, n, device=device, dtype=getattr(torch, dtype))
                product = partial(torch.mm, a, a, out=torch.empty_like(a))
                seconds = min(bench._time(product)[0] for _ in range(5 * self.repeats))
                peaks[device][dtype] = 2 * n**3 / seconds
        simd = torch.backends.cpu.get_cpu_capability()
        return {"peaks": peaks, "about": f"{platform.machine()} {simd}, torch {torch.__version__}"}

    def em(self, case: Case) -> Result:
        fit = contenders.FITTERS[self.library](Problem.of(case), self.device)
        before = psutil.Process().memory_info().rss
        score = fit(WARM_UP)
        # gmm-gpu underflows at large D, and would then spend many minutes on denormals.
        if self.library == "gmm-gpu" and not np.isfinite(_mean(score())):
            return {"failed": f"its log-likelihood is not finite after {WARM_UP} iterations"}
        seconds, score = self._time(lambda: fit(N_ITER))
        memory = self._peak_memory(before)
        return {"seconds": seconds, "memory": memory, "log_likelihood": _mean(score())}

    def log_prob(self, case: Case) -> Result:
        score = contenders.FITTERS[self.library](Problem.of(case), self.device)(WARM_UP)
        score()
        seconds, log_prob = self._time(score)
        return {"seconds": seconds, "log_likelihood": _mean(log_prob)}

    def default(self, table: str, scale: float, n_components: int, covariance_type: str) -> Result:
        """Medians over as many seeds as there are repeats."""
        x = self._placed(real.load(table, scale))
        fit = contenders.from_scratch(self.library, n_components, covariance_type=covariance_type)
        # Whole for us, since a fit can come to need a more precise kernel, which must be compiled.
        fit(x, 0, **({} if self.library == "torchgmm" else {"max_iter": WARM_UP}))
        seconds, models = self._over_seeds(partial(fit, x))
        passes = [m.report.n_iter if self.library == "torchgmm" else m.n_iter_ for m in models]
        return {
            "shape": list(x.shape),
            "seconds": seconds,
            "log_likelihood": statistics.median(float(model.score(x)) for model in models),
            "n_iter": statistics.median(map(int, passes)),
        }

    def batch(self, case: Case) -> Result:
        """Default fits of many data sets, which scikit-learn makes in a loop."""
        x = self._placed(Problem.of(case).x)
        fit = contenders.from_scratch(self.library, case.n_components)
        sets = [x] if self.library == "torchgmm" else x

        def fit_all(seed: int) -> list[Any]:
            return [fit(each, seed) for each in sets]

        fit(sets[0], 0)
        seconds, fits = self._over_seeds(fit_all)
        scores = [
            np.mean(
                [
                    _mean(_on_host(model.score(each)))
                    for model, each in zip(models, sets, strict=True)
                ]
            )
            for models in fits
        ]
        return {"seconds": seconds, "log_likelihood": statistics.median(scores)}

    def select(self, table: str, codes: bool = False) -> Result:
        """The lowest BIC among one to nine components of four covariance types, or ours of 14."""
        x = self._placed(tables.load(table))
        search = partial(contenders.lowest_bic, self.library, x, codes)
        search(0)
        seconds, bics = self._over_seeds(search)
        return {"seconds": seconds, "bic": statistics.median(bics)}

    def l2e(self, case: Case) -> Result:
        x, start = contenders.on_device(Problem.of(case), self.device)
        fit = contenders.from_scratch(self.library, case.n_components)

        def passes(method: str, max_iter: int) -> int:
            return int(fit(x, 0, method=method, init=start, max_iter=max_iter, tol=0).report.n_iter)

        result = {method: self._per_pass(partial(passes, method)) for method in ("em", "l2e")}
        runs = [self._once(partial(fit, x, seed, method="l2e")) for seed in range(5)]
        return result | {
            "seconds": statistics.median(seconds for seconds, _ in runs),
            "n_iter": statistics.median(int(model.report.n_iter) for _, model in runs),
        }

    def components(self, case: Case) -> Result:
        """The seconds of an iteration, for each kind of component and method."""
        from torchgmm import EM, MixtureModel
        from torchgmm.families import Gaussian, StudentT

        x, start = contenders.on_device(Problem.of(case), self.device)

        def passes(family: Any, method: Any, noise: bool, max_iter: int) -> int:
            model = MixtureModel(family, case.n_components, noise=noise)
            return int(model.fit(x, method, init=start, max_iter=max_iter, tol=0).report.n_iter)

        kinds = {
            "Gaussian": (Gaussian(), "em", False),
            "Student-t": (StudentT(), "em", False),
            "noise": (Gaussian(), "em", True),
            "variational": (Gaussian(), "variational", False),
            "shrinkage": (Gaussian(), EM(shrinkage="auto"), False),
            **{code: (Gaussian(code), "em", False) for code in ("VEE", "EVE", "VVE", "VEV", "EVV")},
        }
        return {"each": {name: self._per_pass(partial(passes, *kinds[name])) for name in kinds}}

    def trainer(self, case: Case) -> Result:
        from pytorch_lightning import Trainer
        from torch.utils.data import DataLoader

        from torchgmm.lightning import MixtureModule

        x, start = contenders.on_device(Problem.of(case), self.device)
        fit = contenders.from_scratch(self.library, case.n_components)
        extras = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
        bare: dict[str, Any] = dict.fromkeys(extras, False)

        def iterations(max_iter: int) -> int:
            return int(fit(x, 0, init=start, max_iter=max_iter, tol=0).report.n_iter)

        def epochs(max_iter: int) -> int:
            module = MixtureModule(case.n_components, init=start, max_iter=max_iter, tol=0)
            trainer = Trainer(accelerator=self.device, devices=1, max_epochs=max_iter, **bare)
            trainer.fit(module, DataLoader([x], batch_size=None))  # type: ignore[arg-type]
            return trainer.global_step

        return {"iteration": self._per_pass(iterations), "epoch": self._per_pass(epochs)}

    def head(self, n_rows: int, n_features: int) -> Result:
        import torch

        from benchmarks import heads

        torch.manual_seed(0)
        head = heads.make(self.library, n_features).to(self.device)
        h = torch.randn(n_rows, heads.IN_FEATURES, device=self.device, requires_grad=True)
        y = torch.randn(n_rows, n_features, device=self.device)

        def steps() -> None:
            for _ in range(10):
                torch.autograd.grad(-head(h).log_prob(y).mean(), [h, *head.parameters()])

        steps()
        return {"seconds": self._time(steps)[0] / 10}

    def head_families(self, n_rows: int, n_features: int, backbone: bool) -> Result:
        from benchmarks import heads

        steps = heads.steps_by_family(n_rows, n_features, backbone, self.device)
        return {"each": {name: self._time(call)[0] / heads.STEPS for name, call in steps}}

    def quality(self, n_seeds: int) -> Result:
        """For each of `tables.REFERENCES`, lists over the seeds."""
        results = []
        for reference in tables.REFERENCES:
            x = self._placed(tables.load(reference.table))
            fit = contenders.from_scratch(
                self.library, reference.n_components, covariance_type=reference.covariance_type
            )
            fit(x, 0, max_iter=WARM_UP)
            runs = [self._once(partial(fit, x, seed)) for seed in range(n_seeds)]
            result = {
                "seconds": [seconds for seconds, _ in runs],
                "totals": [float(model.score(x)) * len(x) for _, model in runs],
            }
            if self.library == "torchgmm":
                result["degenerate"] = [bool(model.report.degenerate) for _, model in runs]
            results.append(result)
        return {"tables": results}

    def growth(self, shape: dict[str, int]) -> Result:
        return self._costs(growth.calls(growth.Shape(**shape), self.device))

    def awkward(self, name: str, scale: float) -> Result:
        return self._costs((awkward.AWKWARD | special.SPECIAL)[name](scale))

    def files(self, name: str, n_rows: int) -> Result:
        return files.cost(name, n_rows)

    def reading(self, name: str, n_rows: int) -> Result:
        return files.reading_cost(name, n_rows)

    def _costs(self, calls: dict[str, Callable[[], Any]]) -> Result:
        """The seconds and the memory of each, after a warm-up."""
        costs = {}
        for name, call in calls.items():
            call()
            memory = peak_of(call) if self.device == "cpu" else None
            costs[name] = {"seconds": self._time(call)[0], "memory": memory}
        return {"costs": costs}

    def _placed(self, x: np.ndarray) -> Any:
        if self.device == "cpu":
            return x
        import torch

        return torch.from_numpy(x).to(self.device)

    def _once(self, call: Callable[[], Any]) -> tuple[float, Any]:
        self._synchronize()
        start = time.perf_counter()
        value = call()
        self._synchronize()
        return time.perf_counter() - start, value

    def _over_seeds(self, call: Callable[[int], Any]) -> tuple[float, list[Any]]:
        """The median time over as many seeds as there are repeats, and each value."""
        runs = [self._once(partial(call, seed)) for seed in range(self.repeats)]
        return statistics.median(seconds for seconds, _ in runs), [value for _, value in runs]

    def _time(self, call: Callable[[], Any]) -> tuple[float, Any]:
        """The median time, and the last value."""
        times: list[float] = []
        while len(times) < self.repeats and sum(times) < PATIENCE:
            seconds, value = self._once(call)
            times.append(seconds)
        return statistics.median(times), value

    def _per_pass(self, run: Callable[[int], int]) -> float:
        """A long run less a short one cancels their set-up. `run` returns the passes it made."""
        run(WARM_UP)
        short, few = self._time(lambda: run(5))
        long, many = self._time(lambda: run(5 + 2 * N_ITER))
        return (long - short) / (many - few)

    def _synchronize(self) -> None:
        if self.device != "cpu":
            import torch

            torch.accelerator.synchronize()

    def _peak_memory(self, before: int) -> float | None:
        """Bytes of host memory. It says nothing of a fit on another device."""
        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak - before if self.device == "cpu" else None


def _mean(log_prob: Any) -> float:
    return float(np.asarray(log_prob).mean(dtype=np.float64))


def _on_host(score: Any) -> Any:
    return score.detach().cpu() if hasattr(score, "detach") else score
