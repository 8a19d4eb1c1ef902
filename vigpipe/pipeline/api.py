"""`vigpipe.run`."""

import os
from collections.abc import Mapping
from typing import Any

from vigpipe.config import load_config
from vigpipe.pipeline.results import Results, open_results
from vigpipe.pipeline.run import open_run


def run(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    **settings: Any,
) -> Results:
    """Correct the archive at `source` into `out`, or bring an earlier run's `out` up to date.

    `config` is a YAML file or a mapping. Any of its keys may be given by name, as in
    `write="none"`, and then overrides it. Prefect is not involved: see `vigpipe.flows` for that.

    Raises `VigpipeError` if the job cannot run. An image that fails is listed in the catalogue.
    """
    with open_run(os.fspath(source), os.fspath(out), load_config(config, **settings)) as started:
        started.directly()
    return open_results(out)
