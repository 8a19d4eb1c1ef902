"""Commands and flags."""

from argparse import ArgumentParser
from typing import NoReturn

from vigpipe import __version__
from vigpipe.exchange import FORMATS
from vigpipe.methods import METHOD_NAMES
from vigpipe.optics.models import MODEL_NAMES

OVERRIDES = (
    *("write", "method", "model", "transfer", "profiles", "metadata", "workers", "scheduler"),
    *("include", "exclude", "paths", "prune"),
)
"""The flags that stand for keys of the config."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see `{self.prog} --help`\n")


def parser() -> ArgumentParser:
    top = _Parser(
        "vigpipe",
        description="Remove lens vignetting from image archives, with no calibration shots.",
        epilog="Exit status: 0 done; 1 done, but some images failed; 2 could not run; "
        "130 or 143 stopped.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"vigpipe {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "correct a small made-up archive, and compare with the truth")
    demo.add_argument(
        "out", metavar="OUT", nargs="?", default="vigpipe-demo", help="default: %(default)s"
    )

    run = command("run", "correct an archive, or bring an earlier run up to date")
    run.add_argument(
        "source", metavar="SOURCE", help="a folder, an image or a Zarr store; a path or a URL"
    )
    run.add_argument("out", metavar="OUT", help="a new or empty folder, or that of an earlier run")
    run.add_argument(
        "--write", choices=("zarr", "files", "none"), help="default: the source's own kind"
    )
    run.add_argument("--method", metavar="M", help=", ".join(METHOD_NAMES))
    run.add_argument("--model", metavar="M", help=", ".join(MODEL_NAMES))
    run.add_argument("--transfer", metavar="T", help="auto, srgb, linear, or one like gamma:2.2")
    run.add_argument(
        "--profiles", metavar="PATH", help="apply an earlier OUT, lensfun XML or a flat field"
    )
    run.add_argument(
        "--metadata", metavar="TABLE", help="a CSV file of cameras, lenses or groups by path"
    )
    for name, purpose in ("include", "look only at"), ("exclude", "leave out"):
        run.add_argument(
            f"--{name}",
            metavar="GLOB",
            action="append",
            help=f"{purpose} the paths in SOURCE that match; may be repeated",
        )
    run.add_argument(
        "--paths", metavar="FILE", help="look only at these paths, one a line, and list nothing"
    )
    run.add_argument(
        "--prune", action="store_const", const=True, help="delete outputs whose source has gone"
    )
    run.add_argument(
        "--prefect", action="store_true", help="run as a flow, on a temporary server if none is set"
    )
    run.add_argument(
        "--dry-run", action="store_true", help="list the groups from headers, and write nothing"
    )
    run.add_argument("--json", action="store_true", help="print the result as one JSON object")

    ingest = command("ingest", "decode a folder into a Zarr store, with its tags as coordinates")
    ingest.add_argument("source", metavar="SOURCE")
    ingest.add_argument("store", metavar="STORE")

    for each in run, ingest:
        each.add_argument("--config", metavar="FILE", help="a YAML file, which flags override")
        each.add_argument("--workers", metavar="N", type=int, help="threads; default: one a core")
        each.add_argument(
            "--scheduler", metavar="ADDRESS", help="a Dask scheduler, to use its cluster"
        )

    export = command("export", "write a run's profiles for another program")
    export.add_argument("out", metavar="OUT", help="a finished run")
    export.add_argument("destination", metavar="DEST", help="a folder")
    export.add_argument("--format", choices=tuple(FORMATS), required=True)

    serve = command("serve", "rerun on a schedule, through a Prefect server")
    serve.add_argument(
        "--config", metavar="FILE", required=True, help="with source, out and schedule"
    )

    evaluate = command("evaluate", "repeat the papers' experiments on a folder of photos")
    evaluate.add_argument("photos", metavar="PHOTOS")
    evaluate.add_argument(
        "--out", metavar="OUT", default="vigpipe-evaluation", help="default: %(default)s"
    )
    evaluate.add_argument(
        "--method",
        metavar="M",
        action="append",
        choices=METHOD_NAMES,
        help="may be repeated; default: all",
    )
    evaluate.add_argument(
        "--count", metavar="N", type=int, default=20, help="photos to use; default: %(default)s"
    )
    evaluate.add_argument("--seed", metavar="N", type=int, default=0)
    evaluate.add_argument("--workers", metavar="N", type=int, help="default: one a core")
    return top
