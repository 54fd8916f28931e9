"""The units of a head whose `init_from` was never called, from the first rows that it trains on."""

import torch
from torch import Tensor, nn

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm._fit.report import warn
from torchgmm._modules.links.link import Link, start_from
from torchgmm._processes import Processes
from torchgmm._tree import Tensors

_ENOUGH = 32  # rows. Until then, each batch is added to those before
_GAIN = 2.0  # in the log-density of a target, which one in standard units does not reach


class FirstTargets:
    def __init__(self) -> None:
        self.rows: Tensor | None = None

    @torch.no_grad()
    def offer(self, head: nn.Module, link: Link, units: Tensors, y: Tensor) -> bool:
        """Set the `units` in place, from `y`, `(n, D)` with NaN. Returns whether they are final."""
        standard = {name: t.to(units[name]) for name, t in link.start(None)[0].items()}
        if self.rows is None and not all(units[name].equal(standard[name]) for name in units):
            return True
        replicas = Processes.replicating(head, y.device)
        y = torch.cat([*[self.rows] * (self.rows is not None), *replicas.gather(widen(y))])  # type: ignore[list-item]
        y = y.masked_fill(y.isinf(), torch.nan)
        self.rows = y = y[~y.isnan().all(-1)]
        if y.isnan().all(0).any():
            return False
        found = _tree.apply(lambda new, old: new.to(old), start_from(link, y)[0], units)
        gain = _score(link, found, y) - _score(link, standard, y)
        better = not gain < _GAIN * (1 + 8 / len(y))  # a few rows flatter their own units
        if better and replicas.size < Processes.of(True).size and replicas.group is None:
            warn("The head's targets are far from standard units. Call its init_from.")
            return True  # each process would take its own
        for name, unit in units.items():
            unit.copy_((found if better else standard)[name])
        return len(y) >= _ENOUGH


def _score(link: Link, units: Tensors, y: Tensor) -> Tensor:
    outputs = [y.new_zeros(size, len(y)) for size in link.sizes]
    seen = ~y.isnan()
    return link.log_probs(outputs, units, y.nan_to_num(), seen)[0].sum() / seen.sum()
