"""Time the whole job on 200 overlapping 12 MP JPEGs, against pyvips applying a given gain.

python benchmarks/jpeg.py WORK --photo PHOTO
"""

import sys

import harness
from harness import Figure, over_peer, peer, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 200).parse_args()
    source = given.source or harness.made_input("jpeg", given.count, given)
    out = harness.emptied(given.work / "out")
    harness.warm_up(source, vigpipe(harness.linked(source, given.work / "few", 0.05), out))
    commands = {
        "vigpipe": vigpipe(source, out),
        "rerun": vigpipe(source, out),
        "pyvips, a given gain": peer("vips_gain", source, out),
    }
    own, rerun, vips = harness.race(commands, out, given.repeats)
    return harness.report(
        *over_peer("pyvips", own, vips, 0.65, given.both_ways),
        Figure("rerun over first run", rerun.wall_s / own.wall_s, 0.1),
        Figure("peak memory, GB", own.peak_mb / 1000, 0.6),
    )


if __name__ == "__main__":
    sys.exit(main())
