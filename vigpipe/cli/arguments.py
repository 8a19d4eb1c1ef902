"""Commands and flags."""

from argparse import ArgumentParser, _SubParsersAction
from typing import NoReturn

from vigpipe import __version__
from vigpipe.exchange import FORMATS, TABLES
from vigpipe.methods import METHOD_NAMES
from vigpipe.optics.models import MODEL_NAMES

OVERRIDES = (
    *("write", "method", "model", "transfer", "profiles", "metadata", "workers", "scheduler"),
    *("include", "exclude", "paths", "prune", "instrument", "strength", "max_rewrites"),
)
"""The flags that stand for keys of the config."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see `{self.prog} --help`\n")


def parser() -> ArgumentParser:
    top = _Parser(
        "vigpipe",
        description="Remove lens vignetting from image archives, with no calibration shots.",
        epilog="Exit status: 0 done; 1 done, but some images failed or outputs are damaged; "
        "2 could not run; 130 or 143 stopped.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"vigpipe {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, among: "_SubParsersAction[_Parser]" = commands) -> _Parser:
        return among.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "correct a small made-up archive, and compare with the truth")
    demo.add_argument(
        "out", metavar="OUT", nargs="?", default="vigpipe-demo", help="default: %(default)s"
    )

    run = command("run", "correct an archive, or bring an earlier run up to date")
    run.add_argument(
        "source", metavar="SOURCE", help="a folder, an image or a Zarr store; a path or a URL"
    )
    run.add_argument("out", metavar="OUT", help="a new or empty folder, or that of an earlier run")
    _add_run_flags(run)

    ingest = command("ingest", "decode a folder into a Zarr store, with its tags as coordinates")
    ingest.add_argument("source", metavar="SOURCE")
    ingest.add_argument("store", metavar="STORE")

    for each in run, ingest:
        each.add_argument(
            "--config",
            metavar="FILE",
            help="a YAML file of settings, over which flags take precedence; default: none",
        )
        each.add_argument(
            "--workers", metavar="N", type=int, help="the number of threads; default: one per core"
        )
        each.add_argument(
            "--scheduler",
            metavar="ADDRESS",
            help="run on the cluster of this Dask scheduler; default: on this machine",
        )

    verify = command("verify", "read every output against its checksum")
    history = command("history", "list the runs that an OUT has seen")
    for each in verify, history:
        each.add_argument("out", metavar="OUT", help="the folder of an earlier run")
        each.add_argument("--json", action="store_true", help="print the result as one JSON object")
    verify.add_argument(
        "--workers", metavar="N", type=int, help="the number of threads; default: one per core"
    )

    library = command("library", "keep lens profiles that grow surer with every archive")
    actions = library.add_subparsers(dest="action", required=True, metavar="ACTION")
    add = command("add", "add runs' evidence to a library, as its next version", actions)
    add.add_argument("library", metavar="LIB", help="a library or a new folder; a path or a URL")
    add.add_argument("outs", metavar="OUT", nargs="+", help="a finished run, or another library")
    listing = command("list", "show a library's profiles and versions", actions)
    listing.add_argument("library", metavar="LIB", help="a library, or LIB@3 for its third version")
    diff = command("diff", "show which profiles differ, and whether by more than their intervals")
    diff.add_argument("before", metavar="A", help="a finished run, a library, or one like LIB@3")
    diff.add_argument("after", metavar="B", help="another, whose changes from A are shown")
    for each in listing, diff:
        each.add_argument("--json", action="store_true", help="print the result as one JSON object")

    export = command("export", "write profiles for another program, or the catalogue as CSV")
    export.add_argument("out", metavar="OUT", help="a finished run, or a library")
    export.add_argument("destination", metavar="DEST", help="a folder")
    export.add_argument(
        "--format", choices=(*FORMATS, TABLES), required=True, help="the program or kind of file"
    )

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


def _add_run_flags(run: ArgumentParser) -> None:
    flag = run.add_argument_group("the correction").add_argument
    flag(
        "--profiles",
        metavar="FROM",
        action="append",
        help="where profiles come from: an earlier OUT, a library (LIB, or LIB@3 for its third "
        "version), a saved profile, flat fields, lensfun XML, or the words lensfun and estimate. "
        "Repeat it to try several in order for each group; default: estimate",
    )
    flag(
        "--strength",
        metavar="S",
        help="the share of the loss to correct, from 0 to 1; default: 1",
    )
    flag(
        "--instrument",
        choices=("auto", "camera", "microscope"),
        help="what took the images; default: auto, which decides from their tags and content",
    )
    flag(
        "--method",
        metavar="M",
        help="how the fall-off is estimated; change it only to compare methods. gradient is like "
        "auto, but corrects an uncertain estimate in full. The published methods are "
        f"{', '.join(METHOD_NAMES[2:])}; default: auto",
    )
    flag(
        "--model",
        metavar="M",
        help="the shape that is fitted. Use field for uneven illumination of any smooth shape. The "
        f"radial formulas are {', '.join(MODEL_NAMES[1:-1])}; default: auto, which chooses for "
        "each group",
    )
    flag(
        "--transfer",
        metavar="T",
        help="how stored values encode light: srgb, linear, or one like gamma:2.2; default: auto, "
        "from the colour profile or the data type",
    )
    flag(
        "--metadata",
        metavar="TABLE",
        help="a CSV table that gives cameras, lenses or groups by path; default: the images' tags",
    )

    flag = run.add_argument_group("which images").add_argument
    for name, purpose, default in (
        ("include", "look only at", "all"),
        ("exclude", "leave out", "none"),
    ):
        flag(
            f"--{name}",
            metavar="GLOB",
            action="append",
            help=f"{purpose} the paths in SOURCE that match; may be repeated; default: {default}",
        )
    flag(
        "--paths",
        metavar="FILE",
        help="look only at the paths in this file, one per line; default: list all of SOURCE",
    )

    flag = run.add_argument_group("the output").add_argument
    flag(
        "--write",
        choices=("zarr", "files", "none"),
        help="write a Zarr store, image files, or no images: none gives only the profiles and the "
        "report, to review or export them; default: the same kind as SOURCE",
    )
    flag(
        "--max-rewrites",
        metavar="N",
        type=int,
        help="stop with exit status 2, before replacing any, if more than N existing outputs "
        "would be rewritten; default: no limit",
    )
    flag(
        "--prune",
        action="store_const",
        const=True,
        help="delete the outputs whose source has gone; default: keep them",
    )
    flag(
        "--dry-run",
        action="store_true",
        help="show the groups, where their profiles would come from, and how many outputs would be "
        "written or rewritten and why; write nothing",
    )
    flag("--json", action="store_true", help="print the result as one JSON object")
    run.add_argument(
        "--prefect",
        action="store_true",
        help="run as a Prefect flow, on a temporary server if none is configured; default: only "
        "if one is configured",
    )
