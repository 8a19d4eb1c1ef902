"""Room for a table with a row per image, which would not fit in memory."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from vigpipe.errors import StorageError


@contextmanager
def scratch_database(schema: str) -> Iterator[sqlite3.Connection]:
    """A database that spills to the system's temporary folder and vanishes with the process."""
    with closing(sqlite3.connect("", check_same_thread=False)) as database:
        try:
            database.execute(schema)
            yield database
        except sqlite3.OperationalError as error:
            raise StorageError(f"cannot keep a working table on disk: {error}") from error
