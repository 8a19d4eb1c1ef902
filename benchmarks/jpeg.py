"""Time the whole job on overlapping 12 MP JPEGs, against pyvips and against the codec alone.

python benchmarks/jpeg.py WORK --photo PHOTO
"""

import sys
from itertools import cycle, islice
from pathlib import Path

from harness import (
    Figure,
    argument_parser,
    emptied,
    made_input,
    peer,
    race,
    report,
    vigpipe,
    warm_up,
)


def linked(source: Path, folder: Path, share: float) -> Path:
    """A smaller archive of the same files, or a larger one that holds each several times."""
    emptied(folder).mkdir()
    paths = sorted(path for path in source.rglob("*") if path.is_file())
    for number, path in enumerate(islice(cycle(paths), round(share * len(paths)))):
        (folder / f"{number:06}{path.suffix}").symlink_to(path.resolve())
    return folder


def main() -> int:
    given = argument_parser(__doc__, 200).parse_args()
    source, out = given.source or made_input("jpeg", given.count, given), given.work / "out"
    small, large = (linked(source, given.work / f"times-{share}", share) for share in (0.05, 5))
    warm_up(source, vigpipe(small, emptied(out)))
    commands = {
        "vigpipe": vigpipe(source, out),
        "rerun": vigpipe(source, out),
        "pyvips, a given gain": peer("vips_gain", source, out),
        "vigpipe, five times the files": vigpipe(large, out),
        "decode and encode those": peer("jpeg_codec", large, out),
    }
    own, rerun, vips, many, codec = race(commands, out, given.repeats)
    return report(
        Figure("time over pyvips", own.wall_s / vips.wall_s, 0.6),
        Figure("time over decoding and encoding", many.wall_s / codec.wall_s, 1.25),
        Figure("rerun over first run", rerun.wall_s / own.wall_s, 0.1),
        Figure("peak memory, GB", many.peak_mb / 1000, 0.6),
        Figure("peak memory over a fifth of the files", many.peak_mb / own.peak_mb, 1.1),
    )


if __name__ == "__main__":
    sys.exit(main())
