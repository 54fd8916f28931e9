"""The folder of a run. Each file in it appears whole or not at all, and all are of one run."""

import json
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint

from torchgmm._cli import pictures, saved, summary
from torchgmm._cli.files import FILES, MODEL, PICTURES, claimed
from torchgmm._cli.page import page
from torchgmm._cli.remedies import as_flags
from torchgmm._cli.report import report
from torchgmm._files import replacing
from torchgmm._fit.report import FitWarning
from torchgmm._formats.names import LIMITS_KEY

_REPLACED = ".replaced"  # the folder in which an earlier run waits until this one has ended
_FAILED = ".failed"  # and that in which this one ends up, if it fails
_SAVING_SHARE = 0.03  # of the time, at most


class RunFolder(Checkpoint):
    """Keeps `last.ckpt` up to date, and writes the results when the fit ends."""

    def __init__(self, path: Path, config: str, resumed: bool, overwrite: bool) -> None:
        self.path, self.config, self.resumed, self.overwrite = path, config, resumed, overwrite
        self._due: float | None = None
        self._warnings: list[str] = []
        self._claim = ExitStack()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """The fit. Its warnings are shown as usual, and go on the page too."""
        show = warnings.showwarning

        def note(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if issubclass(category, FitWarning):
                self._warnings.append(as_flags(message))
            show(message, category, *place)

        with warnings.catch_warnings(), self._claim:
            warnings.showwarning = note  # type: ignore[assignment]
            yield

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        started = time.monotonic()
        if trainer.strategy.broadcast(self._due is None or started >= self._due):
            self._save_checkpoint(trainer)
            self._due = started + min((time.monotonic() - started) / _SAVING_SHARE, 60)

    def _save_checkpoint(self, trainer: Trainer) -> None:
        if not trainer.is_global_zero:  # which writes nothing, but has to take part
            trainer.save_checkpoint(self.path / "last.ckpt")
            return
        if self._due is None:  # nothing is touched before the first epoch has succeeded
            self._claim.enter_context(claimed(self.path, self.overwrite or self.resumed))
            self._claim.enter_context(self._giving_back())
            if not self.resumed:
                self._make_way()
            if not (self.path / "config.yaml").exists():
                self._write("config.yaml", self.config)
        with self._replacing("last.ckpt") as draft:
            trainer.save_checkpoint(draft)

    def _make_way(self) -> None:
        """Set the earlier run aside. If that never ended, it leaves its place to one that did."""
        aside = self.path / _REPLACED
        ended = (self.path / MODEL).exists()
        if ended:
            shutil.rmtree(aside, ignore_errors=True)
        for name in FILES:
            if (file := self.path / name).exists():
                aside.mkdir(exist_ok=True)
                if (aside / name).exists():
                    file.unlink()
                else:
                    file.replace(aside / name)

    @contextmanager
    def _giving_back(self) -> Iterator[None]:
        """If this run fails, as on a full disk, it changes places with the one that it replaces."""
        try:
            yield
        except Exception:
            if ((aside := self.path / _REPLACED) / MODEL).exists():
                shutil.rmtree(failed := self.path / _FAILED, ignore_errors=True)
                aside.rename(failed)  # since a new folder would take room
                for name in FILES:
                    _exchange(self.path / name, failed / name)
                with suppress(OSError):
                    failed.rmdir()
                print(f"The earlier run is back in {self.path}.", file=sys.stderr)
            raise

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        """A run that is resumed keeps the limits that it has yet to reach."""
        limits = [
            ("max_epochs", trainer.max_epochs or -1, module._epochs),
            ("max_steps", trainer.max_steps, module._steps),
        ]
        checkpoint[LIMITS_KEY] = {name: limit for name, limit, done in limits if done < limit}

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        stopped = isinstance(exception, KeyboardInterrupt | SystemExit)
        if stopped and self._due is not None and trainer.is_global_zero:
            print(f"Stopped. Resume with --ckpt_path {self.path / 'last.ckpt'}", file=sys.stderr)
            if (aside := self.path / _REPLACED).exists():
                print(f"The run that this one replaces is in {aside}.", file=sys.stderr)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        data = trainer.datamodule  # type: ignore[attr-defined]
        facts = report(module, data) if trainer.is_global_zero else {}
        self._save_checkpoint(trainer)
        if not trainer.is_global_zero:
            return
        with self._replacing(MODEL) as draft:
            saved.write(draft, module, data._format, data.weight)
        self._write("report.json", json.dumps(facts, indent=1, ensure_ascii=False) + "\n")
        print(summary.of_fit(facts))
        for name in PICTURES:  # of this run's earlier end
            (self.path / name).unlink(missing_ok=True)
        figures = dict(pictures.draw(module, data))
        for name, figure in figures.items():
            with self._replacing(name) as draft:
                figure.savefig(draft, dpi=110)
        about, messages = summary.of_table(data), list(dict.fromkeys(self._warnings))
        self._write("report.html", page(facts, about, messages, figures, self.path, self.config))
        shutil.rmtree(self.path / _REPLACED, ignore_errors=True)
        print(f"Wrote {MODEL}, report.html and report.json in {self.path}.", flush=True)

    def _replacing(self, name: str) -> AbstractContextManager[Path]:
        return replacing(self.path / name, like=self.path / _REPLACED / name)

    def _write(self, name: str, text: str) -> None:
        with self._replacing(name) as draft:
            draft.write_text(text, encoding="utf-8")


def _exchange(first: Path, second: Path) -> None:
    """Either may not exist."""
    spare = second.with_suffix(".spare")
    for source, target in (first, spare), (second, first), (spare, second):
        if source.exists():
            source.rename(target)
