"""Time the whole job on 20,000 small frames in a Zarr store, against a Dask copy.

python benchmarks/tiles.py WORK --photo PHOTO
"""

import sys

import harness
from harness import over_peer, peer, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 20_000).parse_args()
    source = given.source or harness.made_input("tiles", given.count, given)
    out = harness.emptied(given.work / "out")
    commands = {"vigpipe": vigpipe(source, out), "a Dask copy": peer("dask_copy", source, out)}
    harness.warm_up(source, commands["vigpipe"])
    own, copy = harness.race(commands, out, given.repeats)
    return harness.report(*over_peer("a Dask copy", own, copy, 2, given.both_ways))


if __name__ == "__main__":
    sys.exit(main())
