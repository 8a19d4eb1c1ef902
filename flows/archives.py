"""One flow over many archives, each of which is a subflow."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from prefect import get_run_logger
from prefect.exceptions import Abort, CancelledRun
from prefect.states import Completed

from vigpipe.config import load_config
from vigpipe.errors import VigpipeError
from vigpipe.execution.pool import shared_pool
from vigpipe.execution.progress import Progress
from vigpipe.runtime.cancellation import Stopped, check_for_stop, stopping_when
from vigpipe.state.summary import counted

from .archive import correct_archive
from .artifacts import publish_archives
from .monitor import monitored
from .parameters import redacting_flow, refuse_secrets, shown
from .running import WITH_FAILURES, stopped, unchained
from .server import retrying, when_reachable
from .tasks import Stages

Result = dict[str, Any]


@redacting_flow
def correct_archives(
    archives: list[dict[str, Any]],
    config: str | Path | None = None,
    settings: dict[str, Any] | None = None,
    library: str | Path | None = None,
) -> dict[str, Any]:
    """Correct several archives side by side, on one Dask cluster. One that fails stops no other.

    Args:
        archives: For each archive, its `source` and its `out`.
        config: The path of a YAML file, for all of them. Its `max_concurrent_archives` is the
            number that run at the same time.
        settings: Keys of the config, which override the file's.
        library: A lens library, to which the archives that finish add their evidence.

    Returns:
        Under `archives`, in order, each one's result from `correct_archive`, or its `source`,
        `out` and `error`. With a library, under `library`, its new `version` or an `error`.
    """
    with unchained():
        refuse_secrets(config, library)
        places, loaded = _places(archives), load_config(config, **settings or {})
        library = library or loaded.library
        try:
            with monitored(None) as progress, shared_pool(loaded) as pool:
                pool.check()
                runs = [partial(_subflow, *place, config, settings) for place in places]
                results = _side_by_side(runs, loaded.max_concurrent_archives, progress)
                result: Result = {"archives": results}
                if library and (outs := [each["out"] for each in results if "error" not in each]):
                    result["library"] = _add(os.fspath(library), outs)
        except Stopped:
            return stopped()
    problems = _problems(result)
    headline = "; ".join([counted(len(results), "archive"), *problems])
    sources = [shown(source) for source, _ in places]
    when_reachable(partial(publish_archives, headline, sources, results, result.get("library")))
    get_run_logger().info("%s", headline)
    state: Any = Completed(name=WITH_FAILURES, message=headline, data=result)
    return state if problems else result


def _places(archives: Sequence[dict[str, Any]]) -> list[tuple[str, str]]:
    if not archives:
        raise VigpipeError("the list of archives is empty")
    for number, each in enumerate(archives, 1):
        are_places = all(isinstance(place, str | os.PathLike) for place in each.values())
        if each.keys() != {"source", "out"} or not are_places:
            raise VigpipeError(f"archive {number} must have a `source`, an `out` and nothing else")
    places = [(os.fspath(each["source"]), os.fspath(each["out"])) for each in archives]
    for out, count in Counter(out.rstrip("/") for _, out in places).items():
        if count > 1:
            raise VigpipeError(f"{count} archives have the `out` {shown(out)}; give each its own")
    return places


def _side_by_side(
    runs: Sequence[Callable[[], Result]], limit: int, progress: Progress
) -> list[Result]:
    """On a signal, the runs under way stop at their next image, and this waits for them."""
    leaving = Event()
    progress("subflows", 0, len(runs))
    with stopping_when(leaving.is_set), ThreadPoolExecutor(limit, "vigpipe-archive") as threads:
        try:
            # The context holds the parent flow run and the shared pool.
            futures = [threads.submit(copy_context().run, run) for run in runs]
            for done, _ in enumerate(as_completed(futures), 1):
                progress("subflows", done, len(runs))
            check_for_stop()
            return [future.result() for future in futures]
        finally:
            leaving.set()


def _subflow(
    source: str, out: str, config: str | Path | None, settings: dict[str, Any] | None
) -> Result:
    check_for_stop()
    try:
        # A busy server on SQLite may refuse to create the subflow for minutes.
        return retrying(lambda: correct_archive(source, out, config, settings))
    except (VigpipeError, CancelledRun) as error:
        cause = str(error)
    except (Exception, Abort) as error:
        cause = f"{type(error).__name__}; see the log of its subflow, or of the Prefect server"
    get_run_logger().error("%s: %s", shown(source), cause)
    return {"source": shown(source), "out": shown(out), "error": cause}


def _add(library: str, outs: list[str]) -> Result:
    from vigpipe.pipeline.library import add_to_library

    try:
        addition = Stages()(add_to_library, library, outs, True)
    except VigpipeError as error:
        return {"error": str(error)}
    return {"version": addition.version, "is_new": addition.is_new, "warnings": addition.notes}


def _problems(result: Result) -> list[str]:
    errors = sum("error" in each for each in result["archives"])
    images = sum(each["counts"]["failed"] for each in result["archives"] if "error" not in each)
    found = {
        f"{errors:,} could not be corrected": errors,
        f"{counted(images, 'image')} failed": images,
        "the library was not updated": "error" in result.get("library", {}),
    }
    return [text for text, is_so in found.items() if is_so]
