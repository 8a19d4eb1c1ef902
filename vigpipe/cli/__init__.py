"""The command line. A command imports what it needs when it runs, so that `--help` is instant."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from vigpipe.errors import VigpipeError

COULD_NOT_RUN, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if done, 1 if some images failed, and 2 if the command could not run."""
    # Set before NumPy loads: Dask supplies the threads, and idle ones cost time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries' objects live to the end, so searching them for garbage only costs time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    from vigpipe.cli import commands
    from vigpipe.cli.arguments import parser
    from vigpipe.cli.display import printable

    given = parser().parse_args(arguments)
    try:
        return int(getattr(commands, given.command)(given))
    except VigpipeError as error:
        print(f"vigpipe: {printable(str(error))}", file=sys.stderr)
        return COULD_NOT_RUN
    except KeyboardInterrupt:
        print("vigpipe: interrupted; the same command goes on from here", file=sys.stderr)
        return INTERRUPTED
    except Exception:
        # Python's own status would be 1, which promises that the other images are done.
        import traceback

        traceback.print_exc()
        return COULD_NOT_RUN
