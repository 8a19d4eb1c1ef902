"""Time the whole job on 12 MP JPEGs, against pyvips and against the codec alone.

python benchmarks/jpeg.py WORK --photo PHOTO
"""

import sys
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


def linked_tenth(source: Path, folder: Path) -> Path:
    emptied(folder).mkdir()
    paths = sorted(path for path in source.rglob("*") if path.is_file())
    for number, path in enumerate(paths[::10]):
        (folder / f"{number}{path.suffix}").symlink_to(path.resolve())
    return folder


def main() -> int:
    given = argument_parser(__doc__, 200).parse_args()
    source, out = given.source or made_input("jpeg", given.count, given), given.work / "out"
    small = linked_tenth(source, given.work / "tenth")
    warm_up(source, vigpipe(small, emptied(out)))
    commands = {
        "vigpipe": vigpipe(source, out),
        "rerun": vigpipe(source, out),
        "pyvips, a given gain": peer("vips_gain", source, out),
        "decode and encode": peer("jpeg_codec", source, out),
        "vigpipe, one worker": vigpipe(source, out, workers=1),
        "vigpipe, a tenth of the files": vigpipe(small, out),
    }
    own, rerun, vips, codec, alone, tenth = race(commands, out, given.repeats)
    return report(
        Figure("time over pyvips", own.wall_s / vips.wall_s, 1.0, 0.6),
        Figure("time over decoding and encoding", own.wall_s / codec.wall_s, 1.6, 1.2),
        Figure("two workers over one", own.wall_s / alone.wall_s, 0.6, 0.52),
        Figure("rerun over first run", rerun.wall_s / own.wall_s, 0.1),
        Figure("peak memory, GB", own.peak_mb / 1000, 1.5),
        Figure("peak memory over a tenth of the files", own.peak_mb / tenth.peak_mb, 1.3),
    )


if __name__ == "__main__":
    sys.exit(main())
