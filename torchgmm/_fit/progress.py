"""The progress bar of a fit."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchgmm._fit.run import Run


@contextmanager
def progress_bar(show: bool | None, label: str) -> Iterator[Callable[[Run], None] | None]:
    """Yield what to call after each pass. `show=None`: only to a person, once it takes long."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=label, unit=" passes", delay=0 if show else 2, leave=bool(show)) as bar:

        def tick(run: Run) -> None:
            if len(run.n_iter) > 1:
                bar.set_postfix(running=len(run.active), refresh=False)
            elif run.objective is not None:
                bar.set_postfix(objective=f"{run.objective:.6g}", refresh=False)
            bar.update()

        yield tick
