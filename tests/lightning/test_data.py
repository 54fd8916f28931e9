import numpy as np
import polars as pl
import pytest
import torch

from tests.lightning.support import assert_same, blobs, trainer, write_csv
from torchgmm import GaussianMixture
from torchgmm._tables import rows as chunks
from torchgmm.lightning import MixtureModule, TableDataModule


def rows(loader, name="x"):
    return torch.cat([batch[name] for batch in loader])


@pytest.mark.parametrize("suffix", [".npy", ".parquet"])
def test_a_streamed_file_is_read_in_chunks_and_gives_the_same_fit(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(chunks, "_HELD_CELLS", 100)
    monkeypatch.setattr(chunks, "_CHUNK_CELLS", 40)
    x, path = blobs(), tmp_path / f"x{suffix}"
    x[20:45] = torch.nan  # a whole chunk, and more
    np.save(path, x) if suffix == ".npy" else pl.DataFrame(x.numpy()).write_parquet(path)
    streamed, held = (TableDataModule(path, val_fraction=0.2, stream=s) for s in (None, False))
    module = MixtureModule(1)
    trainer().fit(module, streamed)
    assert max(len(batch["x"]) for batch in streamed.train_dataloader()) <= 20
    assert streamed.n_dropped == 25
    assert rows(streamed.val_dataloader()).equal(rows(held.val_dataloader()))
    assert_same(module.model, GaussianMixture(1).fit(rows(held.train_dataloader())))


def test_held_out_rows_are_spread_over_the_file_and_follow_the_seed(tmp_path):
    path = write_csv(tmp_path / "x.csv", a=range(1000))
    data, other = (TableDataModule(path, val_fraction=0.2, seed=seed) for seed in (0, 1))
    train, val = rows(data.train_dataloader()), rows(data.val_dataloader())
    assert torch.cat([train, val]).flatten().sort().values.tolist() == list(range(1000))
    assert (val.histc(4, 0, 1000) - 50).abs().max() <= 2
    assert val[:50].tolist() != rows(other.val_dataloader())[:50].tolist()


def test_each_column_goes_to_its_use_and_only_labels_may_be_missing(tmp_path):
    path = write_csv(
        tmp_path / "x.csv",
        w=[1, 2, "", 4],
        kind=["b", "a", "a", "b"],
        a=[0.5, 1.5, 2.5, 3.5],
        k=[2, "", 0, -1],
        y=[5, 6, 7, 8],
    )
    data = TableDataModule(path, target="y", weight="w", labels="k", categorical="kind")
    (batch,) = data.train_dataloader()
    assert {name: values.tolist() for name, values in batch.items()} == {
        "x": [[1, 0.5], [0, 1.5], [1, 3.5]],
        "y": [[5], [6], [8]],
        "sample_weight": [1, 2, 4],
        "labels": [2, -1, -1],
    }
    assert batch["x"].dtype == torch.float64


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "a"}, "row 2 has a negative weight"),
        ({"columns": "a", "val_fraction": 1e-9}, "0 to validate on"),
        ({"columns": ["a", "c"]}, "'c' is filled in 33% of the rows"),
        ({"columns": "c", "weight": "b"}, "every row has a missing value"),
        ({"target": ["a", "b", "c"]}, "no column is left"),
    ],
)
def test_unusable_tables_are_refused(tmp_path, options, message):
    path = write_csv(tmp_path / "x.csv", a=[1, -1, 2], b=[1, 2, ""], c=["", "", 1])
    with pytest.raises(ValueError, match=message):
        TableDataModule(path, **options).setup()


def test_a_trainer_refuses_a_named_column_that_would_cost_most_rows(tmp_path):
    path = write_csv(tmp_path / "x.csv", a=[1, -1, 2, 5, 4], c=["", "", "", 1, 2.5])
    with pytest.raises(ValueError, match="'c' is filled in 40%"), pytest.warns(match="leave only"):
        trainer().fit(MixtureModule(1), TableDataModule(path, ["a", "c"]))
