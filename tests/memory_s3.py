"""The few S3 requests that vigpipe makes, answered from memory at a twentieth of moto's cost.

with flaky_proxy(None, share=0, send=MemoryS3()) as server: ...

It has one bucket, under any name, and no uploads in parts. Other tests check vigpipe against moto.
"""

import hashlib
import html
import re
import threading
from datetime import UTC, datetime
from email.utils import format_datetime
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit


class Object(NamedTuple):
    data: bytes
    etag: str
    modified: datetime


class MemoryS3:
    def __init__(self, page_keys=1000):
        self.objects, self._page_keys, self._turn = {}, page_keys, threading.Lock()

    def put(self, key, data):
        self.objects[key] = Object(data, f'"{hashlib.md5(data).hexdigest()}"', datetime.now(UTC))

    def contents(self, prefix):
        found = self.objects.items()
        return {
            key.removeprefix(prefix): each.data for key, each in found if key.startswith(prefix)
        }

    def __call__(self, _, method, path, body, headers):
        url, headers = urlsplit(path), {name.lower(): value for name, value in headers.items()}
        key, query = unquote(url.path[1:].partition("/")[2]), dict(parse_qsl(url.query, True))
        with self._turn:
            if "list-type" in query:
                return self._list(query)
            if "delete" in query:
                return self._delete(re.findall("<Key>(.*?)</Key>", body.decode()))
            if method == "DELETE":
                self.objects.pop(key, None)
                return 204, [], b""
            found = self.objects.get(key)
            if not found and method != "PUT":
                return 404, [], b"<Error><Code>NoSuchKey</Code></Error>"
            is_stale = "if-match" in headers and headers["if-match"] != (found and found.etag)
            if is_stale or (found and "if-none-match" in headers):
                return 412, [], b"<Error><Code>PreconditionFailed</Code></Error>"
            if method == "PUT":
                self.put(key, body)
                return 200, [("ETag", self.objects[key].etag)], b""
            return _get(found, headers.get("range"))

    def _list(self, query):
        prefix, after = query.get("prefix", ""), query.get("start-after", "")
        after = bytes.fromhex(query.get("continuation-token", "")).decode() or after
        names = {key for key in self.objects if key.startswith(prefix)}
        if "delimiter" in query:
            names = {prefix + "".join(key[len(prefix) :].partition("/")[:2]) for key in names}
        names = sorted(name for name in names if name > after)
        page, parts = names[: self._page_keys], []
        for name in page:
            if found := self.objects.get(name):
                parts.append(
                    f"<Contents><Key>{html.escape(name)}</Key><Size>{len(found.data)}</Size>"
                    f"<ETag>{found.etag}</ETag>"
                    f"<LastModified>{found.modified.isoformat()}</LastModified></Contents>"
                )
            else:
                parts.append(
                    f"<CommonPrefixes><Prefix>{html.escape(name)}</Prefix></CommonPrefixes>"
                )
        parts.sort(key=lambda part: part.startswith("<CommonPrefixes"))
        if len(names) > len(page):
            token = page[-1].encode().hex()
            parts.append(f"<NextContinuationToken>{token}</NextContinuationToken>")
        return 200, [], f"<ListBucketResult>{''.join(parts)}</ListBucketResult>".encode()

    def _delete(self, keys):
        for key in keys:
            self.objects.pop(html.unescape(key), None)
        deleted = "".join(f"<Deleted><Key>{key}</Key></Deleted>" for key in keys)
        return 200, [], f"<DeleteResult>{deleted}</DeleteResult>".encode()


def _get(found, wanted):
    headers = [("ETag", found.etag), ("Last-Modified", format_datetime(found.modified, True))]
    if not wanted:
        return 200, headers, found.data
    size, (first, last) = len(found.data), wanted.removeprefix("bytes=").split("-")
    start = int(first) if first else max(size - int(last), 0)
    stop = min(int(last) + 1, size) if first and last else size
    headers.append(("Content-Range", f"bytes {start}-{stop - 1}/{size}"))
    return 206, headers, found.data[start:stop]
