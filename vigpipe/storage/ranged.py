"""A seekable stream over ranged requests."""

import io
from collections.abc import Callable
from typing import Any

_FIRST_REQUEST_BYTES = 256 * 1024
_LARGEST_READ_AHEAD_BYTES = 16 * 1024 * 1024


class RangedReader(io.RawIOBase):
    """Asks for little at first, as a header needs, and for more while reading goes straight on."""

    def __init__(self, fetch: Callable[[int, int], memoryview], size: int) -> None:
        self.failure: Exception | None = None
        """Kept because a decoder may swallow it, or take it for damage in the image."""
        self._fetch, self._size = fetch, size
        self._position = self._window_start = 0
        self._window = memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("cannot seek before the start")
        self._position = position
        return position

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self._take(self._size), b""))

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        part = self._take(len(target))
        target[: len(part)] = part
        return len(part)

    def _take(self, count: int) -> memoryview:
        if self._position >= self._size:
            return memoryview(b"")
        offset = self._position - self._window_start
        if not 0 <= offset < len(self._window):
            ahead = min(4 * offset, _LARGEST_READ_AHEAD_BYTES) if offset == len(self._window) else 0
            stop = min(self._position + max(count, ahead, _FIRST_REQUEST_BYTES), self._size)
            try:
                self._window = self._fetch(self._position, stop)
            except Exception as error:
                self.failure = error
                raise
            self._window_start, offset = self._position, 0
        part = self._window[offset : offset + count]
        self._position += len(part)
        return part
