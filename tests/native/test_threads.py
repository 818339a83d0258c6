import contextlib
import os
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dense
import pytest
import torch

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.linalg import gram

pytestmark = pytest.mark.skipif(native.library() is None, reason="needs the compiled kernel")
on_linux = pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="needs Linux")
X = dense.planted(300, 260, 8)[0].float()


def fitted():
    return nmd.decompose(X, 8, max_iter=30).model().detach()


def in_a_new_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


@on_linux
@pytest.mark.parametrize("count", [2, 5])
def test_a_fit_is_the_same_whoever_takes_its_parts(threads, count):
    def on_one_core():  # which its helpers inherit
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        return fitted()

    threads(count)
    assert torch.equal(in_a_new_thread(on_one_core), fitted())


def test_fits_in_several_threads_do_not_disturb_each_other(threads):
    threads(2)
    alone = fitted()
    with ThreadPoolExecutor(3) as pool:
        assert all(torch.equal(own, alone) for own in pool.map(lambda _: fitted(), range(6)))


@on_linux
def test_helpers_end_with_the_thread_that_they_help(threads):
    def running():
        return set(Path("/proc/self/task").iterdir())

    def helpers():
        fitted()
        return running() - before

    threads(3)
    before = running()
    started = in_a_new_thread(helpers)
    assert len(started) >= 3
    for _ in range(1000):
        if started & running():
            time.sleep(0.01)
    assert not started & running()


def test_sharing_the_cores_changes_no_result(threads, monkeypatch):
    threads(2)
    shared = fitted()
    monkeypatch.setattr(nmd.decomposition.api, "sharing_cores", contextlib.nullcontext)
    assert torch.equal(fitted(), shared)


def test_a_fit_that_fails_leaves_nothing_behind(threads):
    threads(2)
    before = threading.enumerate()
    with pytest.raises(ValueError, match="negative"):
        nmd.decompose(-X, 2)
    assert threading.enumerate() == before
    assert torch.get_num_threads() == 2
    assert not native.loader.OWN_HELPERS.get()


@on_linux
def test_a_forked_process_starts_helpers_of_its_own(threads):
    threads(2)
    with native.sharing_cores(), warnings.catch_warnings(action="ignore"):  # of forking
        if not native.loader.OWN_HELPERS.get():
            pytest.skip("the cores are not shared here")
        wanted = gram(X).tolist()
        if not (child := os.fork()):
            try:
                same = gram(X).tolist() == wanted
                os._exit(0 if same and len([*Path("/proc/self/task").iterdir()]) == 2 else 1)
            finally:
                os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
