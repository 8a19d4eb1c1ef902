"""Lets the zarr library read from one of our stores: for xarray, and for rare codecs."""

import asyncio
from collections.abc import AsyncIterator, Container, Iterable

from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.core.buffer import Buffer, BufferPrototype

from vigpipe.storage import Store


class ReadOnlyAdapter(ZarrStore):
    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, store: Store, absent: Container[str] | None = None) -> None:
        """If the `absent` keys are known, any other that is missing raises."""
        super().__init__(read_only=True)
        self._store, self._absent = store, absent

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReadOnlyAdapter) and other._store == self._store

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key in (self._absent or ()):
            return None
        try:
            data = await asyncio.to_thread(self._read, key, byte_range)
        except FileNotFoundError:
            if self._absent is None:
                return None
            raise
        if not data:
            # zarr would take an empty shard for one that was never written, and give blanks.
            raise ValueError("it is empty or cut off")
        return prototype.buffer.from_bytes(data)

    def _read(self, key: str, byte_range: ByteRequest | None) -> bytes:
        if byte_range is None:
            return self._store.read(key)
        with self._store.open(key) as stream:
            if isinstance(byte_range, RangeByteRequest):
                stream.seek(byte_range.start)
                return stream.read(byte_range.end - byte_range.start)
            if isinstance(byte_range, SuffixByteRequest):
                stream.seek(max(stream.seek(0, 2) - byte_range.suffix, 0))
            else:
                stream.seek(byte_range.offset)
            return stream.read()

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._store.stat, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for found in self._store.list(prefix):
            yield found.key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in self._store.names(prefix):
            yield name
