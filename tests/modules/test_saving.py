import json
import os

import pytest
import safetensors.torch
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support import blobs, model_of, same_parameters
from torchgmm import GaussianMixture, load
from torchgmm._formats.model_file import checksum

FUZZ = settings(
    max_examples=int(os.environ.get("TORCHGMM_DRAWS", 60)),
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def path(tmp_path):
    model_of().save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def rewrite(source, target, change):
    """Change the metadata or the tensors, and seal the file again."""
    with safetensors.safe_open(source, "pt") as file:
        header = json.loads(file.metadata()["torchgmm"])
    tensors = safetensors.torch.load(source.read_bytes())
    change(header, tensors)
    header["checksum"] = checksum(header.get("model"), tensors)
    safetensors.torch.save_file(tensors, target, {"torchgmm": json.dumps(header)})


def test_a_model_comes_back_whole(covariance_type, path):
    x = torch.stack([blobs(seed=seed)[0] for seed in range(2)])
    model = GaussianMixture(
        3, covariance_type=covariance_type, weight_mode="projected", reg_covar=1e-4
    )
    model.fit(x, "l2e", n_init=4, seed=0).save(path)
    loaded = load(path)
    same_parameters(loaded, model, 0)
    assert (type(loaded), repr(loaded), loaded.means.dtype) == (
        GaussianMixture,
        repr(model),
        torch.float64,
    )
    assert all(
        getattr(loaded.report, name).equal(value) for name, value in vars(model.report).items()
    )


def test_a_failed_save_leaves_the_old_file_and_no_litter(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        model_of(seed=1).save(path)
    same_parameters(load(path), model_of(), 0)
    assert list(path.parent.iterdir()) == [path]


def test_foreign_newer_and_absent_files_are_refused(path):
    rewrite(path, path, lambda header, _: header.update(format=99))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        load(path)
    safetensors.torch.save_file({"w": torch.zeros(2)}, path)
    with pytest.raises(ValueError, match="not a torchgmm model"):
        load(path)
    torch.save(model_of(), path)
    with pytest.raises(ValueError, match="not a torchgmm model"):
        load(path)
    with pytest.raises(FileNotFoundError, match="no model file"):
        load(path.with_name("other"))


@FUZZ
@given(st.floats(0, 1, exclude_max=True), st.none() | st.integers(1, 255))
def test_a_cut_or_altered_file_is_refused_or_unharmed(path, place, flip):
    content, other = bytearray(path.read_bytes()), path.with_name("other")
    at = int(place * len(content))
    content[at:] = b"" if flip is None else bytes([content[at] ^ flip]) + content[at + 1 :]
    other.write_bytes(content)
    try:
        loaded = load(other)
    except ValueError as error:
        assert str(other) in str(error)  # noqa: PT017
    else:  # a space in the header became another
        same_parameters(loaded, model_of(), 0)


WORDS = st.sampled_from(
    [
        "name",
        "parts",
        "Product",
        "Gaussian",
        "Poisson",
        "Categorical",
        "custom",
        "covariance_type",
        "n_levels",
        "diag",
        "projected",
        "os.system",
    ]
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)
KEYS = [
    "class",
    "family",
    "n_components",
    "weight_mode",
    "reg_covar",
    "missing",
    "feature_names",
    "given",
]


@FUZZ
@given(st.sampled_from([*KEYS, "model", "format"]), JSON)
def test_any_metadata_gives_a_working_model_or_a_clear_error(path, key, value):
    other = path.with_name("other")
    rewrite(
        path,
        other,
        lambda header, _: (header["model"] if key in KEYS else header).update({key: value}),
    )
    try:
        loaded = load(other)
    except ValueError as error:
        assert str(other) in str(error)  # noqa: PT017
    else:
        assert loaded.score(blobs()[0]) == model_of().score(blobs()[0])


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_file_that_is_replaced_keeps_its_mode(mode, tmp_path):
    (path := tmp_path / "m.safetensors").touch()
    path.chmod(mode)
    model_of().save(path)
    assert path.stat().st_mode & 0o777 == mode
