"""Time the whole job on 20,000 small frames with two worker processes, and with one worker.

python benchmarks/processes.py WORK --photo PHOTO
"""

import sys

import harness
from harness import Figure, vigpipe


def main() -> int:
    given = harness.argument_parser(__doc__, 20_000).parse_args()
    source = given.source or harness.made_input("tiles", given.count, given)
    out = harness.emptied(given.work / "out")
    config = given.work / "processes.yaml"
    config.write_text("processes: true\n")
    commands = {
        "two processes": vigpipe(source, out, "--config", config),
        "two threads": vigpipe(source, out),
        "one worker": vigpipe(source, out, workers=1),
    }
    harness.warm_up(source, commands["two processes"])
    processes, threads, one = harness.race(commands, out, given.repeats)
    return harness.report(
        Figure("two processes over one worker", processes.wall_s / one.wall_s, 0.6),
        Figure("two threads over one worker", threads.wall_s / one.wall_s),
    )


if __name__ == "__main__":
    sys.exit(main())
