"""A bucket's listing that goes on after a failure, and neither skips a key nor repeats one."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, TypeAlias

from vigpipe.errors import OutageError

Page: TypeAlias = Sequence[dict[str, Any]]


class BucketListing:
    """`can_seek` says that the store lists in the order of its keys' bytes, and from any key."""

    def __init__(self, client: Any, folder: str, page_keys: int, *, can_seek: bool) -> None:
        self._client, self._folder, self._page_keys = client, folder, page_keys
        self._can_seek = can_seek
        self._pages: Iterator[Page] | None = None
        self._last = self._greatest = ""

    def next_page(self) -> Page:
        """Only the last is short, and then come empty ones. Call it again after it has raised."""
        pages, self._pages = self._pages, None  # obstore's stream is of no use after a failure
        if pages is None:
            pages = self._resume()
        page = next(pages, ())
        for found in page:
            # A folder's marker is empty, and is listed without the `/` that it was sorted by.
            if found["size"] and found["path"] < self._greatest:
                self._can_seek = False
            self._last, self._greatest = found["path"], max(self._greatest, found["path"])
        self._pages = pages
        return page

    def _resume(self) -> Iterator[Page]:
        offset = self._greatest if self._can_seek else ""
        folder, size = self._folder or None, self._page_keys
        pages = iter(self._client.list(folder, offset=offset or None, chunk_size=size))
        if self._can_seek or not self._last:
            return pages
        for page in pages:
            paths = [found["path"] for found in page]
            if self._last in paths:
                rest = page[paths.index(self._last) + 1 :]
                return chain([[*rest, *next(pages, ())]], pages)
        raise OutageError(f"{self._last!r} was removed while its bucket was being listed")
