"""The progress of a fit, and of a series of fits."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchgmm._fit.run import Run

_QUIET = 5  # seconds between two lines


@contextmanager
def progress_bar(show: bool | None, label: str) -> Iterator[Callable[[Run, int], None] | None]:
    """Yield what to call as a run advances. `show=None`: only to a person, once it takes long."""
    if not (_watched() if show is None else show):
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=label, unit=" passes", delay=0 if show else 2, leave=bool(show)) as bar:

        def tick(run: Run, n_passes: int) -> None:
            if len(run.n_iter) > 1:
                bar.set_postfix(running=int(run.running.sum()), refresh=False)
            elif run.objective is not None:
                bar.set_postfix(objective=f"{run.objective:.6g}", refresh=False)
            bar.update(n_passes)

        yield tick


@contextmanager
def counter(show: bool | None, total: int, what: str) -> Iterator[Callable[[], object]]:
    """Yield what to call after each of `total`, once they take long. A log gets whole lines."""
    if _watched() and show is not False:
        from tqdm.auto import tqdm

        with tqdm(total=total, unit=f" {what}", delay=2, leave=False) as bar:
            yield bar.update
        return
    counts, last = itertools.count(1), time.monotonic()

    def tick() -> None:
        nonlocal last
        done = next(counts)
        if show and time.monotonic() - last > _QUIET and done < total:
            print(f"Fitted {done} of {total} {what}", file=sys.stderr, flush=True)
            last = time.monotonic()

    yield tick


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
