"""Tells a bad image from a bad disk, whatever a codec makes of either."""

from __future__ import annotations

import io
import struct
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, BinaryIO, Self, cast

from vigpipe.errors import ImageError, StorageError, UnavailableError, VigpipeError

if TYPE_CHECKING:
    from vigpipe.io.protocols import Change
    from vigpipe.optics.arrays import Pixels


def cut_off(format: str) -> ImageError:
    return ImageError(f"the {format} file is cut off")


def damaged(format: str, cause: object) -> ImageError:
    return ImageError(f"the {format} file is damaged: {cause}")


class DecoderErrors:
    """Turns what a codec raises into an `ImageError`.

    Errors of the caller's streams and callback are remembered and raised as they were, as
    libraries rename or swallow them.
    """

    def __init__(self, format: str) -> None:
        self._format = format
        self._outside: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and not isinstance(error, Exception):
            return
        self.check()
        if isinstance(error, MemoryError):
            raise UnavailableError("there is not enough memory to decode it") from error
        if isinstance(error, ImportError):
            raise UnavailableError(
                f"a library for {self._format} cannot be loaded: {error}"
            ) from error
        if isinstance(error, TypeError | LookupError | ArithmeticError | struct.error):
            raise damaged(self._format, "its header contradicts itself") from error
        if error is not None and not isinstance(error, VigpipeError):
            raise damaged(self._format, " ".join(str(error).split()) or repr(error)) from error

    def check(self) -> None:
        if self._outside:
            raise self._outside

    def source(self, stream: BinaryIO) -> BinaryIO:
        def call(method: Callable[..., Any], *arguments: Any) -> Any:
            try:
                return method(*arguments)
            except StorageError as error:
                self._outside = error
                raise
            except OSError as error:
                self._outside = UnavailableError(f"it cannot be read: {error.strerror or error}")
                raise

        return cast(BinaryIO, _GuardedStream(stream, call, stream_end=call(stream.seek, 0, 2)))

    def target(self, stream: BinaryIO) -> BinaryIO:
        return cast(BinaryIO, _GuardedStream(stream, self._call))

    def change(self, change: Change, *, allow_float: bool = False) -> Change:
        def checked(index: int, pixels: Any) -> Pixels | None:
            self.check()
            try:
                changed = change(index, pixels)
            except Exception as error:
                self._outside = error
                raise
            dtypes = (pixels.dtype, "float32") if allow_float else (pixels.dtype,)
            if changed is None or (changed.shape == pixels.shape and changed.dtype in dtypes):
                return changed
            raise ImageError(
                f"a {pixels.dtype} frame of {pixels.shape} cannot be replaced by a "
                f"{changed.dtype} one of {changed.shape}"
            )

        return checked

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            self._outside = error
            raise


class _GuardedStream(io.RawIOBase):
    """A stream whose every use goes through `call`. Closing it leaves the stream open."""

    def __init__(
        self, stream: BinaryIO, call: Callable[..., Any], stream_end: int | None = None
    ) -> None:
        self._stream, self._call, self._end = stream, call, stream_end

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if whence == 0 and self._end is not None:
            # A wild offset is the image's fault, and must not be taken for the disk's.
            offset = offset if 0 <= offset <= self._end else self._end
        return self._call(self._stream.seek, offset, whence)

    def tell(self) -> int:
        return self._call(self._stream.tell)

    def read(self, size: int = -1) -> bytes:
        return self._call(self._stream.read, min(size, self._end or size))

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        if readinto := getattr(self._stream, "readinto", None):
            return self._call(readinto, view)
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def write(self, data: Any) -> int:
        return self._call(self._stream.write, data)
