r"""File names as valid text, whatever their bytes, so that JSON, SQLite and Zarr can hold them.

>>> to_key("caf\udce9.jpg")
'caf\\xe9.jpg'
>>> [to_filename(to_key(name)) == name for name in ("caf\udce9.jpg", "caf\\xe9.jpg")]
[True, True]
"""

import re

_ESCAPE = r"x(5c|[89a-f][0-9a-f])"
# A backslash is escaped only where it would otherwise be read as the start of an escape.
_NEEDS_ESCAPE = re.compile(rf"[\udc80-\udcff]|\\(?={_ESCAPE})")
_ESCAPED = re.compile(rf"\\{_ESCAPE}")


def to_key(filename: str) -> str:
    return _NEEDS_ESCAPE.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", filename)


def to_filename(key: str) -> str:
    return _ESCAPED.sub(
        lambda found: bytes.fromhex(found[1]).decode("ascii", "surrogateescape"), key
    )
