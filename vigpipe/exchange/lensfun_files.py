"""Where this machine keeps lensfun's database."""

from importlib.util import find_spec
from pathlib import Path

FOLDERS = (
    "~/.local/share/lensfun/updates/version_1",
    "/var/lib/lensfun-updates/version_1",
    "/usr/local/share/lensfun/version_1",
    "/opt/homebrew/share/lensfun/version_1",
    "/usr/share/lensfun/version_1",
)
"""Updates come before the copy that they update, as in lensfun itself."""


def installed_files() -> list[Path]:
    """The XML files that this machine's photo editors read, or else those that lensfunpy has."""
    package = find_spec("lensfunpy")
    bundled = [Path(package.origin).parent / "db_files"] if package and package.origin else []
    for folder in *(Path(each).expanduser() for each in FOLDERS), *bundled:
        if files := sorted(folder.glob("*.xml")):
            return files
    return []
