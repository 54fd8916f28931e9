"""`torchgmm sample`: rows drawn from a saved mixture."""

from collections.abc import Iterator

import numpy as np
import torch

from torchgmm._checks import whole
from torchgmm._cli import saved
from torchgmm._distribution.parameters import Parameters
from torchgmm._random import generator_from
from torchgmm._tables import write_table
from torchgmm._tables.names import default_name, unused
from torchgmm._tables.schema import Schema

_CHUNK_CELLS = 2**20


@torch.no_grad()
def sample(model: str, n: int, seed: int | None, out: str | None) -> None:
    """`n` rows, or so many for each group."""
    found, n = saved.read(model), whole("-n", n)
    p = found.mixture("needs inputs")._current()
    seed = seed if seed is None else whole("--seed", seed, 0) % 2**63
    generator, schema = generator_from(seed, torch.device("cpu")), found.schema
    if not p.batch_shape:
        write_table(out, _draws(p, schema, n, generator))
        return
    column = schema.groups or unused("group", schema.columns)
    each = (
        {column: np.full(len(next(iter(rows.values()))), key)} | rows
        for place, key in enumerate(found.keys)
        for rows in _draws(p.at(torch.tensor(place)), schema, n, generator)
    )
    write_table(out, each)


def _draws(
    p: Parameters, schema: Schema, n: int, generator: torch.Generator | None
) -> Iterator[dict[str, np.ndarray]]:
    names = schema.columns or [default_name(j) for j in range(p.n_features)]
    discrete, length = p.family.discrete_columns(len(names)), max(_CHUNK_CELLS // len(names), 1)
    for start in range(0, n, length):
        x = p.sample(min(length, n - start), generator).numpy()
        columns = {
            name: x[:, j].astype(int) if discrete[j] else x[:, j] for j, name in enumerate(names)
        }
        yield columns | {
            name: np.array(words)[columns[name]] for name, words in schema.levels.items()
        }
