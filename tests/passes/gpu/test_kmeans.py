"""The kernels' k-means is that of torch."""

from dataclasses import replace

import pytest
import torch
from scipy.cluster import hierarchy

from tests.support import close
from torchgmm._math.kmeans import Points, only_first
from torchgmm._passes.pass_ import KERNELS

pytestmark = pytest.mark.real_tiles


def both(gpu, n, d, k, dtype=torch.float64):
    z, weight = torch.randn(2, n, d, dtype=dtype), torch.rand(2, n, dtype=dtype)
    weight[1, n // 2 :] = 0
    return KERNELS[0].for_kmeans(Points(z.to(gpu), weight.to(gpu), None), k), Points(
        z, weight, None
    )


@pytest.mark.parametrize(("n", "d"), [(5, 1), (300, 3), (140, 35)])
def test_seeds_are_the_same_rows(gpu, n, d):
    """Also once all distinct rows are taken."""
    fused, plain = both(gpu, n, d, 3)
    draws = torch.rand(2, 6).double()
    assert fused._spread(draws.to(gpu)).tolist() == plain._spread(draws).tolist()


def test_so_they_are_where_a_program_has_several_tiles(gpu):
    fused, plain = both(gpu, 700, 2, 2)
    tile = replace(fused.variant.kmeans, rows=16, components=32)
    fused, draws = (
        replace(fused, variant=replace(fused.variant, kmeans=tile)),
        torch.rand(2, 2).double(),
    )
    assert fused._spread(draws.to(gpu)).tolist() == plain._spread(draws).tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("d", "k"), [(2, 3), (35, 70)])
def test_lloyds_steps_keep_fixed_and_surplus_centres(gpu, d, k, dtype):
    fused, plain = both(gpu, 90, d, k, dtype)
    centres = only_first(torch.randn(2, k, d, dtype=dtype), torch.tensor([k, k - 1]))
    fixed = (torch.arange(k) == 0).expand(2, k)
    found, wanted = fused.lloyd(centres.to(gpu), 2, fixed.to(gpu)), plain.lloyd(centres, 2, fixed)
    for mine, theirs in zip(found, wanted, strict=True):
        close(mine, theirs, 1e-5)
    assert fused.nearest(found[0]).tolist() == plain.nearest(wanted[0]).tolist()


@pytest.mark.parametrize(("size", "d"), [(12, 2), (20, 35)])
def test_merges_are_those_of_scipys_ward(gpu, size, d):
    fused, plain = both(gpu, size, d, size // 2)
    centres, count = fused.z.clone(), torch.ones(2, size, dtype=torch.float64, device=gpu)
    gone = fused._merge(centres, count, size // 2)
    for z, own, kept in zip(plain.z, centres.cpu(), ~gone.cpu(), strict=True):
        cluster = torch.tensor(hierarchy.cut_tree(hierarchy.ward(z), size // 2)[:, 0])
        close(own[kept], torch.stack([z[cluster == k].mean(0) for k in range(size // 2)]))
