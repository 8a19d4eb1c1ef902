"""Notice when an output array's layout changes, so that no object of the old one is left in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from vigpipe.io.zarr import documents
from vigpipe.io.zarr.decoding import Array
from vigpipe.io.zarr.header import Header
from vigpipe.io.zarr.layout import signature
from vigpipe.io.zarr.publishing import Publisher
from vigpipe.storage.base import OWN_FOLDER, Store

FORMAT = 1
_RECORD = f"{OWN_FOLDER}/zarr-layouts.json"


@dataclass(frozen=True)
class Layouts:
    """The metadata is withdrawn while an array is written, so a record has to tell its layout."""

    store: Store
    records: Store
    headers: Mapping[str, Header]
    """Of the arrays as they are to be, by path."""

    def outdated(self) -> set[str]:
        return self._outdated(self._recorded())

    def renew(self, publisher: Publisher) -> None:
        """Empty the outdated arrays."""
        earlier = self._recorded()
        for path in sorted(self._outdated(earlier)):
            publisher.withdraw()
            array = self.store.child(path)  # which for a bare array may be OUT itself
            array.delete_many([f.key for f in array.list() if not f.key.startswith(OWN_FOLDER)])
        layouts = {path: signature(header) for path, header in self.headers.items()}
        if layouts != earlier:
            self.store.sync()
            record = documents.encode({"format": FORMAT, "layouts": layouts})
            self.records.write(_RECORD, record, durable=True)

    def _recorded(self) -> dict[str, Any]:
        record = documents.read_json(self.records, _RECORD) or {}
        return record["layouts"] if record.get("format") == FORMAT else {}

    def _outdated(self, recorded: Mapping[str, Any]) -> set[str]:
        layouts = dict(recorded)
        unknown = [path for path in self.headers if path not in recorded]
        if unknown and self.store.exists():
            layouts |= zip(unknown, self.store.map(self._published, unknown), strict=True)
        return {
            path
            for path, header in self.headers.items()
            if layouts.get(path) not in (None, signature(header))
        }

    def _published(self, path: str) -> list[Any] | None:
        node = documents.read_node(self.store, path, self.headers[path].node.zarr_format)
        return (
            signature(Array.of(self.store, path, node).header) if node and node.is_array else None
        )
