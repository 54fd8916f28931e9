"""Runs each measurement in a process of its own, so that none warms, starves or stalls another."""

import json
import os
import subprocess
import sys
from argparse import Namespace
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from benchmarks.cases import Case
from benchmarks.measure import Result

_THREADS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"


@dataclass(frozen=True)
class Contender:
    library: str
    device: str = "cpu"
    kernel: str = "auto"

    @property
    def ours(self) -> bool:
        return self.library == "torchgmm"

    def label(self, result: Result) -> str:
        """With the kernel that really ran."""
        if not self.ours:
            return self.library
        kernel = ("fused" if result["fused"] else "torch") if "fused" in result else self.kernel
        return f"torchgmm ({kernel if self.device == 'cpu' else f'{self.device}, {kernel}'})"


class Runner:
    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.records: list[dict[str, Any]] = []
        self.earlier = json.loads(options.peers_from.read_text()) if options.peers_from else []

    @cached_property
    def machine(self) -> Result:
        # No limit, since a GPU's driver reserves far more addresses than it uses.
        result = self._spawn("machine", Contender("torchgmm"), {}, limited=False)
        if "failed" in result:
            raise SystemExit(f"torch could not be run: {result['failed']}")
        return result

    def ours(self, each_kernel: bool = True, dtype: str = "float32") -> list[Contender]:
        kernels = self.options.kernels if each_kernel else self.options.kernels[:1]
        on_cuda = ["fused" if kernel == "auto" else kernel for kernel in kernels]  # it is opt-in
        return [
            Contender("torchgmm", device, kernel)
            for device, peaks in self.machine["peaks"].items()
            for kernel in {"cpu": kernels, "cuda": on_cuda}.get(device, ["auto"])
            if dtype in peaks
        ]

    def peers(self, *libraries: str) -> list[Contender]:
        return [Contender(library) for library in libraries if library in self.options.peers]

    def run(self, measurement: str, who: Contender, **arguments: Any) -> Result:
        """The result. In place of one, `failed` or `skipped` gives the reason."""
        arguments = {k: asdict(v) if isinstance(v, Case) else v for k, v in arguments.items()}
        job = {"measurement": measurement, "threads": self.options.threads}
        job |= asdict(who) | arguments
        kept = [r["result"] for r in self.earlier if r["job"] == job]
        if kept and not who.ours and "skipped" not in kept[0]:
            result = kept[0]
        else:
            result = self._spawn(measurement, who, arguments, limited=who.device == "cpu")
        self.records.append({"job": job, "result": result})
        if self.options.save:
            self._save(self.options.save)
        return result

    def _spawn(self, measurement: str, who: Contender, arguments: dict, limited: bool) -> Result:
        options = self.options
        request = {
            "measurement": measurement,
            "arguments": arguments,
            "bench": {"library": who.library, "device": who.device, "repeats": options.repeats},
            "address_space": int(options.memory * 2**30) if limited else None,
        }
        environment = os.environ | dict.fromkeys(_THREADS, str(options.threads))
        environment["TORCHGMM_KERNEL"] = "" if who.kernel == "auto" else who.kernel
        try:
            done = subprocess.run(
                [sys.executable, "-m", "benchmarks.worker", json.dumps(request)],
                cwd=Path(__file__).parents[1],
                env=environment,
                capture_output=True,
                text=True,
                timeout=options.timeout,
            )
        except subprocess.TimeoutExpired:
            return {"failed": f"not done in {options.timeout:g} s"}
        if done.returncode:
            lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
            return {"failed": lines[-1], "stderr": done.stderr}
        return json.loads(done.stdout.splitlines()[-1])

    def _save(self, path: Path) -> None:
        """After each measurement, so that an interrupted run loses none."""
        jobs = [record["job"] for record in self.records]
        others = [record for record in self.earlier if record["job"] not in jobs]
        draft = path.with_name(path.name + ".part")
        draft.write_text(json.dumps(others + self.records, indent=1))
        draft.replace(path)
