"""Damage to a file that we wrote is refused, and cannot pass it off as an older format."""

import hashlib
import io
import json
import re
import struct

import files
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from promises import record

import torch_relunmd as nmd
from torch_relunmd.io.checksum import checksum


@pytest.fixture
def readers(tmp_path):
    return files.saved_files(tmp_path)


def test_no_damaged_file_loads_wrong(readers):
    for path, read in readers.items():
        counts = files.outcomes(path, read, 6)
        assert counts.keys() <= {"refused", "unharmed"}, path.name
        assert counts["refused"] > 40


def test_the_same_damage_does_harm_a_file_without_a_checksum(tmp_path):
    (path := tmp_path / "old").write_bytes((record.HERE / "format-2/grid.safetensors").read_bytes())
    assert files.outcomes(path, lambda path: nmd.load(path)(), 3)["wrong"]


def test_a_zeroed_sector_in_a_network_file_is_refused(readers, tmp_path):
    raw = bytearray((path := tmp_path / "network").read_bytes())
    start = re.search(rb'"0.matrix.(?:grid|values)_codes":[^}]*"data_offsets":\[(\d+)', raw)[1]
    start = 8 + int.from_bytes(raw[:8], "little") + int(start)
    path.write_bytes(raw[:start] + bytes(512) + raw[start + 512 :])
    with pytest.raises(ValueError, match="damaged"):
        readers[path](path)


@pytest.mark.parametrize(
    "changes",
    [
        {b'n":"3"': b'n":"2"'},
        {b"checksum": b"chucksum"},
        {b'n":"3"': b'n":"1"', b"checksum": b"chucksum", b"sha256:": b"0000000"},
        {b"format_version": b"format_virsion"},  # as if it were a bare state_dict
        {b"format_version": b"format_virsion", b"torch_relunmd": b"torch_relunmb"},
    ],
)
def test_a_file_does_not_pass_for_one_without_a_checksum(readers, tmp_path, changes):
    content = (path := tmp_path / "network").read_bytes()
    for old, new in changes.items():
        assert old in content
        content = content.replace(old, new)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        readers[path](path)


@pytest.mark.parametrize("lost", ["checksum", "format"])
def test_nor_does_a_checkpoint(readers, tmp_path, lost):
    (path,) = tmp_path.glob("*.pt")
    content = torch.load(path)
    value = content.pop("checksum")
    if lost == "format":
        content["chucksum"], content["solver"]["relunmd"]["format"] = value, 2
    torch.save(content, path)
    with pytest.raises(ValueError, match="damaged"):
        readers[path](path)


def test_an_older_file_may_carry_a_note(tmp_path):
    old = record.HERE / "format-2/general.safetensors"
    with safetensors.safe_open(old, "pt") as file:
        metadata = file.metadata() | {"note": "from March"}
    safetensors.torch.save_file(safetensors.torch.load_file(old), tmp_path / "noted", metadata)
    assert torch.equal(nmd.load(tmp_path / "noted")(), nmd.load(old)())


def test_the_checksum_is_the_one_that_the_manual_defines():
    def sha(data):
        return hashlib.sha256(data).digest()

    tensor = sha(b"torch.float32[1, 2]:" + struct.pack("<2f", 1, 2))
    numbers = sha(b"list:" + sha(b"int:-3") + sha(b"float:0x1.0000000000000p-1") + sha(b"none:"))
    pairs = sha(b"list:" + sha(b"text:W") + tensor), sha(b"list:" + sha(b"text:n") + numbers)
    wanted = sha(b"dict:" + b"".join(sorted(pairs))).hex()
    assert checksum({"W": torch.tensor([[1.0, 2]]), "n": [-3, 0.5, None]}) == f"sha256:{wanted}"


def test_it_sees_dtypes_shapes_and_values_and_no_more():
    A = torch.arange(6.0).view(2, 3)
    others = A.view(3, 2), A.view(torch.int32), A.flip(0), A.bfloat16(), A > 1, A[0, 0], A.cfloat()
    others += A.to_sparse(), (2 * A).to_sparse(), torch.empty(0, 2), torch.empty(0, 3)
    assert len({checksum(tensor) for tensor in (A, *others)}) == 1 + len(others)
    assert checksum(A) == checksum(A.T.contiguous().T.requires_grad_())
    assert checksum(A[:1, 1]) == checksum(torch.ones(1))


leaves = st.none() | st.integers(-99, 99) | st.floats(allow_nan=False) | st.text(max_size=2)
nested = st.recursive(leaves, lambda x: st.lists(x) | st.dictionaries(st.text(max_size=2), x))


@settings(max_examples=40)
@given(nested, nested)
def test_it_tells_contents_apart_and_survives_saving(first, second):
    texts = [json.dumps(content, sort_keys=True) for content in (first, second)]
    assert (checksum(first) == checksum(second)) == (texts[0] == texts[1])
    torch.save(first, file := io.BytesIO())
    through_torch = torch.load(io.BytesIO(file.getvalue()))
    assert checksum(first) == checksum(json.loads(texts[0])) == checksum(through_torch)
