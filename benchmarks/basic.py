"""Time fitting a field to 16-bit 2048 × 2048 TIFFs, against BaSiCPy.

    python benchmarks/basic.py WORK PYTHON --photo PHOTO

PYTHON is that of an environment with BaSiCPy 2.0 and tifffile.
"""

import sys

from harness import (
    argument_parser,
    emptied,
    made_input,
    over_peer,
    peer,
    race,
    report,
    vigpipe,
    warm_up,
)


def main() -> int:
    parser = argument_parser(__doc__, 200)
    parser.add_argument("python", help="the interpreter that has BaSiCPy")
    given = parser.parse_args()
    source, out = given.source or made_input("tiff", given.count, given), given.work / "out"
    commands = {
        "vigpipe": vigpipe(source, out, "--model", "field", "--write", "none"),
        "BaSiCPy": peer("basicpy_fit", source, out, python=given.python),
    }
    emptied(out)
    warm_up(source, commands["vigpipe"], [given.python, "-c", "import basicpy"])
    own, basic = race(commands, out, given.repeats)
    return report(*over_peer("BaSiCPy", own, basic, 0.5, given.both_ways))


if __name__ == "__main__":
    sys.exit(main())
