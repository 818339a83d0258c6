import os

import dense
import pytest
import safetensors
import safetensors.torch
import torch

import torch_relunmd as nmd


def symmetric():
    return nmd.SymmetricReLUNMD.from_factors(
        dense.gaussian(9, 2), offset=-0.1, learn_offset=True, diagonal=dense.gaussian(9).abs()
    )


MODELS = {
    "general": lambda: nmd.ReLUNMD((7, 9), 3, offset=0.3, seed=0),
    "bfloat16": lambda: nmd.ReLUNMD((7, 9), 3, seed=0).bfloat16(),
    "symmetric": symmetric,
}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "model.safetensors"
    nmd.save(MODELS["general"](), path)
    return path


def rewrite(path, tensors=lambda tensors: tensors, **metadata):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() | metadata
    if metadata["format_version"] == "2":
        del metadata["checksum"]
    content = safetensors.torch.load(path.read_bytes())
    safetensors.torch.save_file(tensors(content), path, metadata)


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_comes_back_as_it_was(path, kind):
    model = MODELS[kind]()
    nmd.save(model, str(path))
    before = torch.get_rng_state()
    loaded = nmd.load(path)
    assert torch.equal(before, torch.get_rng_state())
    assert repr(loaded) == repr(model)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_loaded_model_outlives_its_file(path):
    loaded = nmd.load(path)
    path.write_bytes(bytes(path.stat().st_size))
    assert torch.equal(loaded(), MODELS["general"]()())


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_half_precision_halves_the_file_at_any_scale(path, scale):
    X, W, H = dense.planted(400, 300, 5)
    model = nmd.ReLUNMD.from_factors(W.float() * scale, H.float())
    nmd.save(model, path)
    full = path.stat().st_size
    nmd.save(model, path, half=True)
    assert path.stat().st_size < 0.53 * full
    assert nmd.load(path).W.dtype == torch.float32
    assert dense.relative_error(nmd.load(path)(), X * scale) < 1e-3


def test_every_truncation_gets_a_clear_error(path):
    content = path.read_bytes()
    for length in range(0, len(content), 7):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            nmd.load(path)


def test_foreign_files_get_a_clear_error(path):
    torch.save({"W": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="no safetensors file"):
        nmd.load(path)
    safetensors.torch.save_file({"W": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="did not write it"):
        nmd.load(path)
    with pytest.raises(FileNotFoundError):
        nmd.load(path.with_name("missing"))


def test_a_newer_format_asks_for_an_upgrade(path):
    rewrite(path, format_version="99")
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        nmd.load(path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda tensors: {name: tensors[name] for name in ("W", "offset")},
        lambda tensors: tensors | {"H": torch.ones(2, 9)},
        lambda tensors: tensors | {"W": tensors["W"] / 0},
        lambda tensors: tensors | {"bias": torch.ones(1)},
    ],
)
@pytest.mark.parametrize("version", ["2", "3"])
def test_damaged_contents_get_a_clear_error(path, damage, version):
    rewrite(path, damage, format_version=version)
    with pytest.raises(ValueError, match="damaged"):
        nmd.load(path)


def test_a_failed_save_leaves_the_earlier_file_and_nothing_else(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before, broken = path.read_bytes(), symmetric()
    broken.U.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        nmd.save(broken, path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        nmd.save(symmetric(), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_mistaken_arguments(tmp_path):
    with pytest.raises(TypeError, match=r"fit\.model"):
        nmd.save(nmd.decompose(torch.ones(2, 2), 1), tmp_path / "model")
    with pytest.raises(FileNotFoundError, match="create the folder"):
        nmd.save(symmetric(), tmp_path / "absent" / "model")
    with pytest.raises(IsADirectoryError):
        nmd.save(symmetric(), tmp_path)
