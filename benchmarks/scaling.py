"""See how time and memory grow from 10,000 to 100,000 small JPEGs.

python benchmarks/scaling.py WORK --photo PHOTO
"""

import sys

from harness import Figure, argument_parser, emptied, made_input, race, report, vigpipe, warm_up


def main() -> int:
    given = argument_parser(__doc__, 100_000, takes_folder=False).parse_args()
    out, counts = given.work / "out", (given.count // 10, given.count)
    sources = {count: made_input("small", count, given) for count in counts}
    warm_up(sources[counts[0]], vigpipe(sources[counts[0]] / "000", emptied(out)))
    warm_up(sources[counts[1]])
    commands = {f"{count:,} frames": vigpipe(source, out) for count, source in sources.items()}
    few, many = race(commands, out, given.repeats)
    return report(
        Figure("time over a tenth of the frames", many.wall_s / few.wall_s, 11),
        Figure("peak memory over a tenth of the frames", many.peak_mb / few.peak_mb, 1.5),
    )


if __name__ == "__main__":
    sys.exit(main())
