"""Time the whole job on 2,000 16-bit TIFFs of 1280 × 960, against tifffile copying them.

python benchmarks/tiffs.py WORK --photo PHOTO
"""

import sys

import harness
from harness import over_peer, peer, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 2000).parse_args()
    source = given.source or harness.made_input("bands", given.count, given)
    out = harness.emptied(given.work / "out")
    commands = {"vigpipe": vigpipe(source, out), "tifffile": peer("tiff_copy", source, out)}
    harness.warm_up(source, commands["vigpipe"])
    own, copy = harness.race(commands, out, given.repeats)
    return harness.report(*over_peer("tifffile", own, copy, 2, given.both_ways))


if __name__ == "__main__":
    sys.exit(main())
