import contextlib
import itertools
import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.passes.cpu.reference import problem
from torchgmm._passes.cpu import threads

pytest.importorskip("numba")


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(params=["openmp", "python"])
def _each_pool(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(threads, "_parallel", None)


@pytest.mark.usefixtures("_each_pool")
@pytest.mark.parametrize(("allowed", "most"), [(1, 8), (3, 8), (3, 2)])
def test_as_many_threads_run_as_torch_allows(allowed, most):
    torch.set_num_threads(allowed)
    barrier, arrivals = threading.Barrier(min(allowed, most), timeout=20), []
    threads.run(lambda: arrivals.append(barrier.wait()), most)
    assert len(arrivals) == min(allowed, most)


@pytest.mark.usefixtures("_each_pool")
def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda: 1 / 0, 2)


@pytest.mark.usefixtures("_each_pool")
@pytest.mark.parametrize("d", [2, 7])
def test_results_do_not_depend_on_the_threads(d):
    p = problem(20_000, d, 4, apart=6.0)
    expected = p.expect()
    for count in 1, 3:
        torch.set_num_threads(count)
        np.testing.assert_equal(p.expect(), expected)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(lambda _: p.expect(), range(8))), [expected] * 8)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_run_a_pass():
    p = problem(10_000, 2, 3)
    expected = p.expect()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_equal(pool.apply_async(p.expect).get(timeout=60), expected)


@pytest.mark.parametrize("moment", range(12))
def test_ctrl_c_is_delivered_wherever_it_strikes(moment):
    """Python takes a signal as a function starts or resumes, and as a call returns."""
    events, barrier = itertools.count(), threading.Barrier(2, timeout=0.2)

    def work():
        with contextlib.suppress(threading.BrokenBarrierError):
            barrier.wait()  # so that the main thread takes a turn

    def strike(frame, event, _):
        ours = frame.f_code.co_filename == threads.__file__
        if ours and event in ("call", "c_return") and next(events) == moment:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):  # noqa: PT012
        sys.setprofile(strike)
        threads.run(work, 2)
    sys.setprofile(None)
