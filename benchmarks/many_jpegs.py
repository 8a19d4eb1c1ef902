"""Time the whole job on 1,000 JPEGs of 12 MP, against decoding and encoding them alone.

python benchmarks/many_jpegs.py WORK --photo PHOTO

Each of the --count files is in the archive five times.
"""

import sys

import harness
from harness import Figure, over_peer, peer, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 200).parse_args()
    source = given.source or harness.made_input("jpeg", given.count, given)
    out = harness.emptied(given.work / "out")
    harness.warm_up(source, vigpipe(harness.linked(source, given.work / "few", 0.05), out))
    many = harness.linked(source, given.work / "many", 5)
    commands = {"vigpipe": vigpipe(many, out), "the codec alone": peer("jpeg_codec", many, out)}
    own, codec = harness.race(commands, out, given.repeats)
    return harness.report(
        *over_peer("decoding and encoding", own, codec, 1.3, given.both_ways),
        Figure("peak memory, GB", own.peak_mb / 1000, 0.6),
    )


if __name__ == "__main__":
    sys.exit(main())
