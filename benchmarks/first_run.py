"""Time the whole job on 24 small JPEGs with no compiled kernels, and with them.

python benchmarks/first_run.py WORK --photo PHOTO
"""

import sys

import harness
from harness import Figure, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 24).parse_args()
    source = given.source or harness.made_input("medium", given.count, given)
    out = harness.emptied(given.work / "out")
    command = vigpipe(source, out / "run")
    commands = {
        "no compiled kernels": ["env", f"NUMBA_CACHE_DIR={out / 'kernels'}", *command],
        "with them": command,
    }
    harness.warm_up(source, command)
    cold, warm = harness.race(commands, out, given.repeats)
    return harness.report(Figure("time over that with kernels", cold.wall_s / warm.wall_s, 2))


if __name__ == "__main__":
    sys.exit(main())
