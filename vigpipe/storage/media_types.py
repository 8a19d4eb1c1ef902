"""The Content-Type of an upload, without which a browser downloads a report that it could show.

The standard library's table differs between machines, and lacks several of these.
"""

_SUFFIXES = {
    "image/jpeg": "jpg jpeg jpe jfif",
    "image/tiff": "tif tiff btf tf8",
    "image/png": "png",
    "image/webp": "webp",
    "image/heic": "heic",
    "image/heif": "heif hif",
    "image/avif": "avif",
    "image/x-adobe-dng": "dng",
    "text/html; charset=utf-8": "html",
    "text/csv; charset=utf-8": "csv",
    "text/plain; charset=utf-8": "txt",
    "application/json": "json zarray zattrs zgroup zmetadata",
    "application/xml": "xml lcp xmp",
    "application/gzip": "gz",
}
_TYPES = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}


def media_type(key: str) -> str:
    """
    >>> media_type("files/a.JPG"), media_type("a/.zattrs"), media_type("a/c/0/0")
    ('image/jpeg', 'application/json', 'application/octet-stream')
    """
    return _TYPES.get(key.rpartition(".")[2].lower(), "application/octet-stream")
