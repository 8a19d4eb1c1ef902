"""The first bytes of the objects that this process read last, so that each is fetched once.

A run reads a file's header, may then measure it, and at last corrects it.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable


class ReadCache:
    def __init__(self, room_bytes: int) -> None:
        self._room_bytes, self._held_bytes = room_bytes, 0
        self._starts: OrderedDict[Hashable, bytes] = OrderedDict()
        self._turn = threading.Lock()

    def through(
        self, name: Hashable, fetch: Callable[[int, int], memoryview], start: int, stop: int
    ) -> memoryview:
        """Bytes from `start` on, at least one. `name` stands for one version of one object."""
        with self._turn:
            held = self._starts.get(name, b"")
        if start < len(held):
            return memoryview(held)[start:]
        part = fetch(start, stop)
        if start == len(held) and stop <= self._room_bytes // 8:
            self._keep(name, held + part)
        return part

    def _keep(self, name: Hashable, data: bytes) -> None:
        with self._turn:
            self._held_bytes += len(data) - len(self._starts.pop(name, b""))
            self._starts[name] = data
            while self._held_bytes > self._room_bytes:
                self._held_bytes -= len(self._starts.popitem(last=False)[1])


READ_CACHE = ReadCache(256 * 2**20)
"""Room for a lens's sample of 48 photos of 5 MB."""
