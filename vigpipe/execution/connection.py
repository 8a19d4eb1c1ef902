"""Connect to a Dask distributed cluster, or start one."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

from distributed import Client, WorkerPlugin

from vigpipe.config import Config
from vigpipe.config.sections import Cluster
from vigpipe.errors import VigpipeError

CONNECT_SECONDS = 30


@contextmanager
def open_client(config: Config) -> Iterator[Client]:
    with ExitStack() as resources:
        if config.cluster and not config.scheduler:
            make = cluster_class(config.cluster)
            try:
                cluster = resources.enter_context(make(**config.cluster.options))
                if config.workers:
                    cluster.scale(config.workers)
                client = Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
                client.register_plugin(_OwnProcessGroup(os.getpid()))
            except Exception as error:  # the class is the user's, and so are its errors
                cause = _without(config.cluster.options, f"{type(error).__name__}: {error}")
                raise VigpipeError(
                    f"cannot start the cluster {config.cluster.name}: {' '.join(cause.split())}"
                ) from None
        else:
            client = _connect(str(config.scheduler))
        yield resources.enter_context(client)


class _OwnProcessGroup(WorkerPlugin):
    """Takes workers that are our children out of our process group, to all of which Ctrl-C goes.

    They would die in the middle of a batch, each with a traceback. We stop them ourselves.
    """

    def __init__(self, parent: int) -> None:
        self.parent = parent

    def setup(self, worker: object) -> None:
        if os.name == "posix" and os.getppid() == self.parent:
            with suppress(PermissionError):  # it leads a session of its own already
                os.setpgid(0, 0)


def cluster_class(cluster: Cluster) -> Any:
    module, _, name = cluster.name.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise VigpipeError(
            f"cannot import the cluster class {cluster.name}: {error}; "
            "name an installed one, such as distributed.LocalCluster"
        ) from None


def _connect(address: str) -> Client:
    if "@" in address or "?" in address:
        raise VigpipeError(
            "the scheduler's address holds a password or token; "
            "give credentials through Dask's own settings"
        )
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise VigpipeError(f"no Dask scheduler answers at {address}") from None


def _without(options: object, text: str) -> str:
    """The text less any option that it quotes, since each may be a credential.

    >>> _without({"env": {"KEY": "hunter2"}, "cores": 2}, "hunter2 is wrong for 2 cores")
    '<hidden> is wrong for 2 cores'
    """
    if isinstance(options, Mapping | list | tuple):
        for each in options.values() if isinstance(options, Mapping) else options:
            text = _without(each, text)
    elif len(value := str(options)) >= 4 and not isinstance(options, bool | None):
        text = text.replace(value, "<hidden>").replace(repr(value)[1:-1], "<hidden>")
    return text
