"""Messages between the processes of one machine, over Unix sockets.

Gloo hands each message through two threads of its own. Where fits keep all cores busy, those wait
for a turn, and even a few numbers take half a millisecond. Here the fit's own thread does it all.
"""

from __future__ import annotations

import os
import select
import socket
import sys
import tempfile
import time
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

import torch
from torch import Tensor

# Before a wait goes to sleep. Where all cores are busy, that often loses a whole time slice.
POLLING_SECONDS = 0.02
_PATH_BYTES = 108  # the most that a socket's address can hold


class Sockets:
    """One to each other process, by its index. A wait of ``timeout`` seconds is an error."""

    def __init__(self, links: dict[int, socket.socket], timeout: float) -> None:
        self._links, self._timeout = links, timeout
        closing = ExitStack()
        for link in links.values():
            closing.enter_context(link).setblocking(False)
        self._close = weakref.finalize(self, closing.close)

    @classmethod
    def connected(
        cls, index: int, timeout: float | None, gather: Callable[[Tensor], Sequence[Tensor]]
    ) -> Sockets | None:
        """None in all processes, unless each has a ``timeout`` and can reach all the others.

        ``gather`` gives every process's tensor, by another route.
        """
        links, path = {}, b""
        with ExitStack() as cleanup:
            if timeout is not None and sys.platform == "linux":
                with suppress(OSError):
                    # Only this user can enter the folder, and no other machine can connect to it.
                    folder = cleanup.enter_context(tempfile.TemporaryDirectory())
                    listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
                    listener.bind(f"{folder}/socket")
                    listener.listen(socket.SOMAXCONN)
                    path = os.fsencode(listener.getsockname())
            found = gather(_tensor(path.ljust(_PATH_BYTES, b"\0")))
            paths, reached = [_bytes(own).tobytes().rstrip(b"\0") for own in found], False
            if all(paths):
                with suppress(OSError):
                    for other, address in enumerate(paths[:index]):
                        links[other] = cleanup.enter_context(socket.socket(socket.AF_UNIX))
                        links[other].connect(address)
                        links[other].sendall(index.to_bytes(4))
                    reached = True
            if not all(gather(_tensor(bytes([reached])))) or timeout is None:
                return None
            for _ in paths[index + 1 :]:
                link = cleanup.enter_context(listener.accept()[0])
                links[int.from_bytes(link.recv(4, socket.MSG_WAITALL))] = link
            return cls({other: link.dup() for other, link in links.items()}, timeout)

    def exchange(self, messages: Sequence[Sequence[Tensor]], sizes: list[int]) -> Sequence[Tensor]:
        """Send each process the flat parts of its message; give those, of these sizes, it sent."""
        like = next(part for message in messages for part in message)
        found = [like.new_empty(size) for size in sizes]
        lengths = {other: bytearray(8) for other in self._links}
        transfers = []
        for other, link in self._links.items():
            parts = [_bytes(part) for part in messages[other]]
            length = memoryview(sum(map(len, parts)).to_bytes(8))
            transfers.append(_Transfer(link, True, [length, *parts]))
            transfers.append(
                _Transfer(link, False, [memoryview(lengths[other]), _bytes(found[other])])
            )
        try:
            self._complete(transfers)
            if any(int.from_bytes(own) != found[k].nbytes for k, own in lengths.items()):
                raise ConnectionError("a message has the wrong length")
        except BaseException as cause:
            self._close()  # or the others would wait, and half a message would spoil the next
            if not isinstance(cause, OSError):
                raise
            raise RuntimeError(
                f"An exchange between the processes failed ({cause}). One has ended, or they did "
                "not make the same calls in the same order; start all of them again."
            ) from cause
        return found

    def _complete(self, transfers: list[_Transfer]) -> None:
        last_move = time.perf_counter()
        while transfers:
            if sum(own.advance() for own in transfers):
                transfers, last_move = [own for own in transfers if own.rest], time.perf_counter()
            elif time.perf_counter() < last_move + POLLING_SECONDS:
                os.sched_yield()
            elif not _wait(transfers, self._timeout):
                raise TimeoutError(f"nothing came within the group's {self._timeout:g} s")


class _Transfer:
    """What is still to be sent or received over one socket."""

    def __init__(self, link: socket.socket, sends: bool, parts: list[memoryview]) -> None:
        self.link, self.sends, self.rest = link, sends, deque(filter(len, parts))

    def advance(self) -> bool:
        """Move what can be moved without a wait, and say whether there was anything."""
        link, rest = self.link, self.rest
        try:
            count = link.sendmsg(rest) if self.sends else link.recvmsg_into(rest)[0]
        except BlockingIOError:
            return False
        if not count:
            raise ConnectionError("the connection was closed")
        while rest and count >= len(rest[0]):
            count -= len(rest.popleft())
        if count:
            rest[0] = rest[0][count:]
        return True


def _wait(transfers: list[_Transfer], seconds: float) -> bool:
    poll, events = select.poll(), defaultdict[socket.socket, int](int)
    for own in transfers:
        events[own.link] |= select.POLLOUT if own.sends else select.POLLIN
        poll.register(own.link, events[own.link])
    return bool(poll.poll(min(1000 * seconds, 2**31 - 1)))


def _bytes(flat: Tensor) -> memoryview:
    return flat.detach().contiguous().numpy().view("uint8").data


def _tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)
