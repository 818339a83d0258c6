"""The route between processes of one machine, with threads in their place."""

import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_relunmd.target.sockets import Sockets

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems use the back end")


def in_each(count, action):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(action, range(count)))


def connected(*timeouts):
    posted, barrier = [None] * len(timeouts), threading.Barrier(len(timeouts), timeout=30)

    def connect(index):
        def gather(own):
            posted[index] = own
            barrier.wait()
            found = posted.copy()
            barrier.wait()
            return found

        return Sockets.connected(index, timeouts[index], gather)

    return in_each(len(timeouts), connect)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(2, 4), st.sampled_from([torch.float32, torch.float64, torch.int64]), st.data())
def test_each_gets_just_what_the_others_sent_it(count, dtype, data):
    lengths = st.lists(st.sampled_from([0, 1, 7, 300_001]), min_size=1, max_size=3)
    sent = [
        [
            [torch.randint(999, (2 * n,)).to(dtype)[::2] for n in data.draw(lengths) if i != k]
            for k in range(count)
        ]
        for i in range(count)
    ]
    sockets = connected(*[30] * count)

    def exchange_twice(k):
        sizes = [sum(map(len, sent[i][k])) for i in range(count)]
        return [sockets[k].exchange(sent[k], sizes) for _ in range(2)]

    for k, rounds in enumerate(in_each(count, exchange_twice)):
        for found in rounds:
            assert all(torch.equal(found[i], torch.cat(sent[i][k])) for i in range(count) if i != k)


def test_if_one_cannot_take_part_none_does_and_no_file_stays(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert all(connected(1, 1, 1))
    assert connected(1, None, 1) == [None] * 3
    assert not list(tmp_path.iterdir())
    too_long = tmp_path / ("x" * 120)
    too_long.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(too_long))
    assert connected(1, 1) == [None] * 2


def test_one_that_gives_up_waiting_ends_the_others_exchange_too():
    impatient, late = connected(0.05, 30)
    with pytest.raises(RuntimeError, match=r"within the group's 0\.05 s"):
        impatient.exchange([[], [torch.ones(2)]], [0, 2])
    with pytest.raises(RuntimeError, match="One has ended"):
        late.exchange([[torch.ones(2)], []], [2, 0])


def test_a_message_of_another_length_is_an_error():
    sockets = connected(30, 30)

    def exchange(k):
        if k:
            return sockets[1].exchange([[torch.ones(5)], []], [3, 0])
        with pytest.raises(RuntimeError, match="wrong length"):
            return sockets[0].exchange([[], [torch.ones(3)]], [0, 3])

    assert in_each(2, exchange)[1][0].tolist() == [1, 1, 1]
