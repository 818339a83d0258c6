import contextlib
import signal
import threading

import pytest
import scipy.sparse
import torch

import torch_relunmd as nmd
from torch_relunmd import deadline, native
from torch_relunmd.kernels import Factors, residual_pass
from torch_relunmd.kernels.cpu.shortlist import Shortlist
from torch_relunmd.linalg import gram, invert_each

pytestmark = pytest.mark.skipif(native.library() is None, reason="needs the compiled kernel")


def drawn(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def a_pass(size):
    side = int(8000 * size**0.5)
    sweep = residual_pass(nmd.Target(scipy.sparse.eye(side, dtype="float32", format="csr")))
    W = drawn(side, 32)
    return lambda: sweep(Factors(W, W.T), right=W, left=W.T).left


def a_search(size):
    W = drawn(int(16_000 * size**0.5), 32)
    theta = Factors(W, W.T, -25.0)

    def counts():
        found = Shortlist.of_positive(theta, 1 << 22, False, native.library())
        return found.stops - found.starts

    return counts


def a_product(size):
    A = drawn(1, 384).expand(50_000 * size, 384)
    return lambda: gram(A)


WORK = pytest.mark.parametrize("work", [a_pass, a_search, a_product])
LONG = 100  # a size that takes seconds


@contextlib.contextmanager
def alarms(handler, first, then=0.0):
    before = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, first, then)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def in_the_kernel(frame):
    return frame.f_code is native.Library.call.__code__


@WORK
@pytest.mark.parametrize("cores", [contextlib.nullcontext, native.sharing_cores])
def test_a_handlers_exception_comes_out_of_the_kernel(work, cores, threads):
    threads(2)
    run = work(LONG)

    def handler(_, frame):
        if in_the_kernel(frame) and "machine" in frame.f_locals:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    with cores(), alarms(handler, 0.01, 0.01), pytest.raises(KeyboardInterrupt) as caught:
        run()
    assert caught.traceback[-1].name == "handler"


@WORK
def test_a_deadline_ends_the_kernels_work_in_any_thread(work):
    run, outcomes = work(LONG), []

    def late():
        with deadline.until(0), pytest.raises(deadline.OutOfTime):
            run()
        outcomes.append("given up")

    thread = threading.Thread(target=late)
    thread.start()
    thread.join()
    assert outcomes == ["given up"]


@WORK
def test_pauses_change_nothing_even_if_they_call_the_kernel(work, threads, monkeypatch):
    threads(2)
    pauses, size = [], 1
    matrices = torch.eye(32).repeat(64, 1, 1)
    monkeypatch.setattr(deadline, "check", lambda: pauses.append(invert_each(2 * matrices)))
    while not pauses:
        run, size = work(size), 2 * size
        with native.sharing_cores():
            paused = run()
    monkeypatch.undo()
    assert torch.equal(paused, run())
    assert torch.equal(pauses[0], matrices / 2)


def test_a_pass_that_was_given_up_can_be_made_again():
    size = 1
    while True:
        run = a_pass(size)
        try:
            with deadline.until(0):
                run()
        except deadline.OutOfTime:
            break
        size *= 2
    assert torch.equal(run(), a_pass(size)())


def test_plain_torch_looks_at_the_deadline_too(monkeypatch):
    monkeypatch.setattr(native, "library", lambda: None)
    run = a_pass(1)
    with deadline.until(0), pytest.raises(deadline.OutOfTime):
        run()
