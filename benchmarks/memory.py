"""See how memory and time grow from 10,000 to 100,000 small JPEGs.

python benchmarks/memory.py WORK --photo PHOTO
"""

import sys

import harness
from harness import Figure, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 100_000, takes_folder=False).parse_args()
    out, counts = harness.emptied(given.work / "out"), (given.count // 10, given.count)
    sources = [harness.made_input("small", count, given) for count in counts]
    harness.warm_up(sources[0], vigpipe(sources[0] / "000", out))
    harness.warm_up(sources[1])
    commands = {f"{n:,} files": vigpipe(each, out) for n, each in zip(counts, sources, strict=True)}
    few, many = harness.race(commands, out, given.repeats)
    return harness.report(
        Figure("peak memory over a tenth of the files", many.peak_mb / few.peak_mb, 1.2),
        Figure("time over a tenth of the files", many.wall_s / few.wall_s, 11),
    )


if __name__ == "__main__":
    sys.exit(main())
