from pathlib import Path

import lensfunpy
import pytest

from vigpipe.exchange import lensfun_files


@pytest.fixture(autouse=True)
def known_lensfun_database(monkeypatch):
    """Two files of the one that lensfunpy reads, whatever else this machine has."""
    folder = Path(lensfunpy.__file__).parent / "db_files"
    files = [folder / "slr-canon.xml", folder / "slr-nikon.xml"]
    monkeypatch.setattr(lensfun_files, "installed_files", lambda: files)
