"""Time the whole job on a 4 GB Zarr store, against a Dask copy with the same codec.

python benchmarks/zarr_store.py WORK --photo PHOTO

A store of your own must keep its frames in a variable named `images`.
"""

import sys

import harness
from harness import over_peer, peer, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 480).parse_args()
    source = given.source or harness.made_input("zarr", given.count, given)
    out = harness.emptied(given.work / "out")
    commands = {"vigpipe": vigpipe(source, out), "a Dask copy": peer("dask_copy", source, out)}
    harness.warm_up(source, commands["vigpipe"])
    own, copy = harness.race(commands, out, given.repeats)
    return harness.report(*over_peer("a Dask copy", own, copy, 1.3, given.both_ways))


if __name__ == "__main__":
    sys.exit(main())
