"""Time the whole job on a 4 GB Zarr store, against a Dask copy with the same codec.

    python benchmarks/zarr_store.py WORK --photo PHOTO

A store of your own must keep its frames in a variable named `images`.
"""

import sys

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


def main() -> int:
    given = argument_parser(__doc__, 480).parse_args()
    source, out = given.source or made_input("zarr", given.count, given), given.work / "out"
    commands = {"vigpipe": vigpipe(source, out), "Dask copy": peer("dask_copy", source, out)}
    emptied(out)
    warm_up(source, commands["vigpipe"])
    own, copy = race(commands, out, given.repeats)
    return report(Figure("time over a Dask copy", own.wall_s / copy.wall_s, 1.2))


if __name__ == "__main__":
    sys.exit(main())
