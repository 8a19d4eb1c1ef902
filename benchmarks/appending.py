"""See what 100 more frames cost in a Zarr store of a million.

python benchmarks/appending.py WORK --photo PHOTO
"""

import sys
from pathlib import Path

from harness import HERE, Figure, argument_parser, emptied, report, timed, vigpipe

NEW = 100


def records(out: Path) -> dict[Path, tuple[int, int]]:
    """The time and size of every file of the ledger and the catalogue."""
    folders = out / ".vigpipe/ledger", out / "catalogue.zarr"
    files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
    files += out.glob(".vigpipe/*.json")
    return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in files}


def main() -> int:
    parser = argument_parser(__doc__, 1_000_000, takes_folder=False)
    parser.add_argument("--chunk", type=int, default=50, help="frames a chunk; default: 50")
    given = parser.parse_args()
    source, out = emptied(given.work / "growing.zarr"), emptied(given.work / "out")
    append = [sys.executable, HERE / "small_frames.py", given.photo, source, given.chunk]

    timed([*append, given.count])
    first = timed(vigpipe(source, out))
    nothing_new = min(timed(vigpipe(source, out)) for _ in range(given.repeats))
    before = records(out)
    timed([*append, NEW])
    appended = timed(vigpipe(source, out))
    after = records(out)

    rewritten = sum(
        size for path, (time, size) in after.items() if before.get(path) != (time, size)
    )
    total = sum(size for _, size in after.values())
    for name, cost in ("first run", first), ("nothing new", nothing_new), ("appended", appended):
        print(f"{name:<14}{cost.wall_s:8.2f} s{cost.peak_mb:7.0f} MB")
    print(f"{rewritten:,} of the records' {total:,} bytes were rewritten")
    return report(
        Figure("time over a rerun with nothing new", appended.wall_s / nothing_new.wall_s, 1.5),
        Figure("records rewritten, %", 100 * rewritten / total, 1),
    )


if __name__ == "__main__":
    sys.exit(main())
