"""Time the whole job on 20,000 small frames in a Zarr store, against a Dask copy.

python benchmarks/tiles.py WORK --photo PHOTO
"""

import sys

import harness
from harness import Figure, peer, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 20_000).parse_args()
    source = given.source or harness.made_input("tiles", given.count, given)
    out = harness.emptied(given.work / "out")
    commands = {
        "vigpipe": vigpipe(source, out),
        "vigpipe, one worker": vigpipe(source, out, workers=1),
        "Dask copy": peer("dask_copy", source, out),
    }
    harness.warm_up(source, commands["vigpipe"])
    own, alone, copy = harness.race(commands, out, given.repeats)
    return harness.report(
        Figure("time over a Dask copy", own.wall_s / copy.wall_s, 2.5),
        Figure("two workers over one", own.wall_s / alone.wall_s, 0.6),
    )


if __name__ == "__main__":
    sys.exit(main())
