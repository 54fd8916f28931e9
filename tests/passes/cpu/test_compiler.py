import pytest

compiler = pytest.importorskip("torchgmm._passes.cpu.compiler", exc_type=ModuleNotFoundError)


def test_a_kernel_compiles_when_no_cache_is_writable(monkeypatch):
    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)

    def double(x):
        return 2 * x

    kernel = compiler.compiled(double)
    assert kernel(3) == 6
    assert kernel.stats.cache_path is None
