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


def triple(x):
    return 3 * x


@pytest.fixture
def compile_triple(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    return lambda: compiler.compiled(triple)


@pytest.mark.parametrize("left", [0, 40])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_written_again(compile_triple, tmp_path, suffix, left):
    compile_triple()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:left])
    for hits in 0, 1:
        kernel = compile_triple()
        assert (kernel(2), kernel.stats.cache_hits.total()) == (6, hits)


def test_a_kernel_compiles_on_a_full_disk(compile_triple, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert compile_triple()(2) == 6
