"""An exit must not begin while the back end holds a buffer."""

import threading
from unittest import mock

import torch

from torch_relunmd.target import messages


def test_the_exit_waits_until_the_back_end_lets_go(monkeypatch):
    held = []

    def all_to_all_single(found, sent, *_, async_op):
        held.extend([found.copy_(sent), sent])
        return mock.Mock()

    monkeypatch.setattr(messages.dist, "all_to_all_single", all_to_all_single)
    (found,) = messages.exchange(None, [[torch.arange(3.0)]], [3])
    exiting = threading.Thread(target=messages._wait_for_buffers)
    exiting.start()
    exiting.join(0.05)
    assert exiting.is_alive()
    held.clear()
    exiting.join()
    assert not messages._lent  # although the caller still has its result
    assert found.tolist() == [0, 1, 2]
