"""Time whole processes, and print their ratios beside their bounds.

A child's peak memory starts at its parent's, so nothing heavy is imported or made here.
"""

import argparse
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from statistics import median_low
from time import perf_counter
from typing import NamedTuple

HERE = Path(__file__).parent
CORES = 2

Command = Sequence[object]


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    """Of the largest process."""
    flush_s: float = 0.0
    """The further time that its output took to reach the disk."""


class Figure(NamedTuple):
    name: str
    value: float
    most: float = math.inf


def argument_parser(doc: str, count: int, *, takes_folder: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("work", type=Path, help="holds the inputs, which later runs reuse")
    parser.add_argument("--photo", type=Path, help="a full-size photo to cut new inputs from")
    parser.add_argument("--count", type=int, default=count, help=f"frames; default: {count}")
    rounds = 3 if takes_folder else 1
    parser.add_argument("--repeats", type=int, default=rounds, help=f"rounds; default: {rounds}")
    if takes_folder:
        parser.add_argument(
            "--both-ways", action="store_true", help="also give the ratio if the peer did not flush"
        )
        parser.add_argument("--source", type=Path, help="your own input, in place of a made one")
    return parser


def made_input(kind: str, count: int, given: argparse.Namespace) -> Path:
    path: Path = given.work / f"{kind}-{count}"
    if not path.exists():
        if not given.photo:
            sys.exit(f"{path} does not exist yet; give --photo to make it")
        print(f"making {path}", flush=True)
        partial = emptied(path.with_suffix(".partial"))
        timed([sys.executable, HERE / "inputs.py", kind, count, given.photo, partial])
        partial.rename(path)
    return path


def linked(source: Path, folder: Path, share: float) -> Path:
    """A smaller archive of the same files, or a larger one that holds each several times."""
    emptied(folder).mkdir()
    paths = sorted(path for path in source.rglob("*") if path.is_file())
    for number, path in enumerate(islice(cycle(paths), math.ceil(share * len(paths)))):
        (folder / f"{number:06}{path.suffix}").symlink_to(path.resolve())
    return folder


def emptied(path: Path) -> Path:
    shutil.rmtree(path, ignore_errors=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def vigpipe(source: Path | str, out: Path | str, *options: object, workers: int = CORES) -> Command:
    return [sys.executable, "-m", "vigpipe", "run", source, out, "--workers", workers, *options]


def peer(name: str, *arguments: object, python: object = sys.executable) -> Command:
    return [python, HERE / "peers" / f"{name}.py", *arguments]


def warm_up(source: Path, *commands: Command) -> None:
    """Bring the input into the page cache, and have bytecode and kernels compiled."""
    for path in filter(Path.is_file, source.rglob("*")):
        with path.open("rb", buffering=0) as stream:
            while stream.read(1 << 20):
                pass
    for command in commands:
        timed(command)


def race(commands: dict[str, Command], out: Path, repeats: int) -> list[Cost]:
    """Each command's median cost, in order. `out` is emptied first, unless the name is `rerun`."""
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    print(f"{'':<34}{'wall s':>8}{'CPU s':>8}{'peak MB':>9}{'flush s':>9}")
    # In turns, so that a change in the machine's load meets all alike.
    for _ in range(repeats):
        for name, command in commands.items():
            if name != "rerun":
                emptied(out)
            os.sync()  # or one would pay for flushing what the last had written
            cost, ended = timed(command), perf_counter()
            os.sync()
            costs[name].append(cost := cost._replace(flush_s=perf_counter() - ended))
            row = "{:8.2f}{:8.2f}{:9.0f}{:9.2f}".format(*cost)
            print(f"{name:<34}{row}", flush=True)
    emptied(out)
    return [median_low(each) for each in costs.values()]


def over_peer(name: str, own: Cost, other: Cost, most: float, both_ways: bool) -> list[Figure]:
    """vigpipe flushes its file system before it ends, so the same flush counts for the peer."""
    flushed = Figure(f"time over {name}", own.wall_s / (other.wall_s + other.flush_s), most)
    return [flushed, *[Figure("  if that did not flush", own.wall_s / other.wall_s)] * both_ways]


def report(*figures: Figure) -> int:
    """Returns the exit status: 1 if a figure is over its bound."""
    print(f"\n{'':<42}{'figure':>8}{'bound':>8}")
    for name, value, most in figures:
        bound = f"{most:8g}" if most < math.inf else ""
        print(f"{name:<42}{value:8.2f}{bound}{'  over' * (value > most)}")
    return int(any(figure.value > figure.most for figure in figures))


def timed(command: Command) -> Cost:
    if hasattr(os, "sched_setaffinity"):  # children inherit it
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    environment = os.environ | {"DO_NOT_TRACK": "1"}
    for name in ("PYTHONDONTWRITEBYTECODE", "PREFECT_API_URL"):
        environment.pop(name, None)
    words, started = list(map(str, command)), perf_counter()
    with subprocess.Popen(
        words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        assert process.stdout
        said = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    wall_s = perf_counter() - started
    if status:
        sys.exit(f"{' '.join(words)} failed:\n{said}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6)
