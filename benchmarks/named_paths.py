"""See what 100 new files cost with --paths, in archives of 10,000 and 100,000.

python benchmarks/named_paths.py WORK --photo PHOTO
"""

import shutil
import sys

from harness import Cost, Figure, argument_parser, emptied, made_input, report, timed, vigpipe

NEW = 100


def main() -> int:
    given = argument_parser(__doc__, 100_000, takes_folder=False).parse_args()
    listed, costs = given.work / "paths.txt", []
    for count in given.count // 10, given.count:
        source, out = made_input("small", count, given), emptied(given.work / "out")
        # Its name sorts among the archive's folders, which is the harder case.
        new = emptied(source / "000-new")
        timed(vigpipe(source, out))
        tries: list[Cost] = []
        for turn in range(given.repeats):
            new.mkdir(exist_ok=True)
            names = [f"{new.name}/{turn}-{number}.jpg" for number in range(NEW)]
            for name, copied in zip(names, sorted((source / "000").iterdir()), strict=False):
                shutil.copyfile(copied, source / name)
            listed.write_text("\n".join(names))
            tries.append(timed(vigpipe(source, out, "--paths", listed)))
        emptied(new)
        costs.append(min(tries).wall_s)
        print(f"{NEW} new files among {count:,}: {costs[-1]:.2f} s", flush=True)
    return report(Figure("time over a tenth of the archive", costs[1] / costs[0], 1.5))


if __name__ == "__main__":
    sys.exit(main())
