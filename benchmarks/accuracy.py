"""Measure vigpipe's accuracy, on any folder of photos put behind simulated lenses.

    python benchmarks/accuracy.py PHOTOS [--only EXPERIMENT] [--overlapping FOLDER]

Error is the standard deviation over the frame of log₂(estimated V / true V), in stops, as a mean
over the trials. Everything runs with the default settings, unless a row says otherwise.
"""

import argparse
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from simulation import (
    HEIGHT,
    WIDTH,
    Camera,
    any_setting,
    composed,
    decoded,
    measured_lenses,
    microscope_frame,
    microscope_light,
    window,
)

import vigpipe

Rows = Iterator[tuple[str, str]]
"""What was tried, and how it went."""

NO_FALLOFF = np.ones((HEIGHT, WIDTH))
PLAIN = Camera()
BLOCK_PX = 16
NAMED = "the same, with `model: off-axis`"


@dataclass(frozen=True)
class Draws:
    photos: list[Path]
    rng: np.random.Generator
    trials_a_row: int | None

    def trials(self, usual: int) -> range:
        return range(self.trials_a_row or usual)

    def pick(self, count: int) -> list[Path]:
        """No photo comes again until all have been used."""
        order = np.resize(self.rng.permutation(len(self.photos)), count)
        return [self.photos[index] for index in order]

    def scenes(self, count: int) -> list[np.ndarray]:
        return [window(photo, self.rng) for photo in self.pick(count)]


def error_stops(profile: vigpipe.Profile, truth: np.ndarray) -> float:
    ratio = np.atleast_3d(profile.falloff(truth.shape)) / truth[..., None]
    return float(np.log2(ratio).std(axis=(0, 1)).mean())


def errors(scenes: list[np.ndarray], truth: np.ndarray) -> tuple[float, float]:
    """Uncorrected, and with the profile of these scenes' JPEGs."""
    profile = vigpipe.estimate([PLAIN.shoot(scene, truth) for scene in scenes])
    return float(np.log2(truth).std()), error_stops(profile, truth)


def before_and_after(pairs: list[tuple[float, float]]) -> str:
    before, after = np.mean(pairs, axis=0)
    return f"error {after:.3f}, from {before:.3f} uncorrected"


def pooled(draws: Draws) -> Rows:
    for count in 10, 25, 100:
        pairs = [
            errors(draws.scenes(count), any_setting(draws.rng).falloff) for _ in draws.trials(12)
        ]
        yield f"{count} photos", before_and_after(pairs)
    pairs = [
        errors(list(map(composed, draws.pick(100))), any_setting(draws.rng).falloff)
        for _ in draws.trials(12)
    ]
    yield "100 photos as composed", before_and_after(pairs)


def field(draws: Draws) -> Rows:
    for count in 25, 100:
        pairs = []
        for _ in draws.trials(5):
            light = microscope_light(draws.rng)
            frames = [microscope_frame(scene, light, draws.rng) for scene in draws.scenes(count)]
            profile = vigpipe.estimate(frames, model="field")
            pairs.append((np.log2(light).std(), error_stops(profile, light)))
        yield f"{count} linear frames, with `model: field`", before_and_after(pairs)


def intervals(draws: Draws) -> Rows:
    for shots, name in (1, "12 scenes"), (5, "12 scenes, each shot five times"):
        held, widths = [], []
        for _ in draws.trials(40):
            setting = any_setting(draws.rng)
            photos = [
                PLAIN.shoot(np.roll(scene, nudge, axis=(0, 1)), setting.falloff)
                for scene in draws.scenes(12)
                for nudge in draws.rng.integers(-3, 4, (shots, 2))
            ]
            low, high = vigpipe.estimate(photos).corner_interval
            held.append(low <= setting.corner_stops <= high)
            widths.append(high - low)
        yield name, f"held the truth in {sum(held)} of {len(held)}, {np.median(widths):.2f} wide"


def harm(draws: Draws) -> Rows:
    changes = [errors(draws.scenes(25), NO_FALLOFF)[1] for _ in draws.trials(8)]
    yield "25 photos with no fall-off", f"error {np.mean(changes):.3f}"

    scenes = [composed(photo) for photo in draws.pick(len(draws.trials(150)))]
    clean = [PLAIN.shoot(scene, NO_FALLOFF) for scene in scenes]
    for model, name in ("auto", "one photo as composed, with nothing added"), ("off-axis", NAMED):
        changes = [error_stops(vigpipe.estimate(each, model=model), NO_FALLOFF) for each in clean]
        yield name, f"{np.mean(np.greater(changes, 0.15)):.0%} changed by over 0.15"

    pairs = [errors([scene], any_setting(draws.rng).falloff) for scene in scenes]
    before, after = np.transpose(pairs)
    removed, worse = 1 - after.sum() / before.sum(), np.mean(after > before + 0.03)
    yield (
        "one photo as composed, behind a lens",
        f"{removed:.0%} of the error removed, and {worse:.0%} made worse by over 0.03",
    )


def tones(draws: Draws) -> Rows:
    """No one V is right under a tone curve, so corrected pixels are held against the scene's."""
    for count, curved in (60, True), (12, True), (60, False):
        pairs, blown = [], []
        for _ in draws.trials(8):
            camera = Camera.typical(draws.rng) if curved else PLAIN
            truth, scenes = any_setting(draws.rng, 0.8, 2).falloff, draws.scenes(count)
            photos = [camera.shoot(scene, truth) for scene in scenes]
            profile = vigpipe.estimate(photos)
            corrected = [vigpipe.correct(photo, profile) for photo in photos]
            pairs.append((rms_stops(photos, scenes), rms_stops(corrected, scenes)))
            was_safe, is_blown = np.max(scenes, axis=3) < 245, np.max(corrected, axis=3) >= 254
            blown.append(np.mean(was_safe & is_blown))
        yield (
            f"{count} photos {'under a tone curve' if curved else 'in plain sRGB'}",
            f"RMS {before_and_after(pairs)}; {np.mean(blown):.2%} of pixels newly blown",
        )


def rms_stops(photos: list[np.ndarray], scenes: list[np.ndarray]) -> float:
    """Over blocks, which average out JPEG's noise, where the scene is neither black nor white."""
    steps = []
    for photo, scene in zip(photos, scenes, strict=True):
        usable = block_means((scene > 15) & (scene < 245)) > 0.98
        ratios = block_means(decoded(photo))[usable] / block_means(decoded(scene))[usable]
        steps.append(np.log2(ratios))
    return float(np.sqrt(np.mean(np.concatenate(steps) ** 2)))


def block_means(values: np.ndarray) -> np.ndarray:
    return values.reshape(HEIGHT // BLOCK_PX, BLOCK_PX, WIDTH // BLOCK_PX, -1).mean(axis=(1, 3))


def zooms(draws: Draws) -> Rows:
    """A whole run, in which settings with few photos must borrow from their neighbours."""
    lenses = [
        settings
        for settings in measured_lenses()
        if len(settings) >= 20 and len({each.focal_length for each in settings}) >= 4
    ]
    used = []
    for index in draws.rng.choice(len(lenses), 2, replace=False):
        settings = lenses[index]
        habits = draws.rng.dirichlet([0.6] * len(settings))  # a photographer has favourites
        used += [settings[each] for each in draws.rng.choice(len(settings), 150, p=habits)]
    with tempfile.TemporaryDirectory() as folder:
        for number, (setting, scene) in enumerate(zip(used, draws.scenes(300), strict=True)):
            jpeg = PLAIN.jpeg(scene, setting.falloff, exif=setting.exif)
            Path(folder, f"{number:03}.jpg").write_bytes(jpeg)
        results = vigpipe.run(folder, Path(folder, "out"), write="none")
    groups = results.catalogue.sortby("path")["image_group"].values
    pairs = [
        (np.log2(setting.falloff).std(), error_stops(results.profiles[group], setting.falloff))
        for setting, group in zip(used, groups, strict=True)
    ]
    yield "300 photos from two zoom lenses", before_and_after(pairs)
    counts = Counter(used)
    rare = [pair for pair, setting in zip(pairs, used, strict=True) if counts[setting] <= 2]
    yield "those at settings with one or two photos", before_and_after(rare)


def overlapping(folder: Path) -> Rows:
    """Real frames, whose fall-off shows where they overlap. The fit did not use these pairs."""
    with tempfile.TemporaryDirectory() as out:
        catalogue = vigpipe.run(folder, out, write="none").catalogue
    for number in catalogue["group"].values:
        group = catalogue.sel(group=number)
        before, after = (group[f"overlap_{when}_stops"].item() for when in ("before", "after"))
        yield (
            f"{group['image_count'].item()} frames, {group['title'].item()}",
            "no overlaps" if np.isnan(before) else f"corner loss {after:.2f}, from {before:.2f}",
        )


EXPERIMENTS = {each.__name__: each for each in (pooled, field, intervals, harm, tones, zooms)}


def find_photos(folder: Path) -> list[Path]:
    endings = {".jpg", ".jpeg", ".png", ".webp"}
    photos = []
    for path in sorted(folder.rglob("[!.]*")):
        if path.suffix.lower() in endings:
            try:
                Image.open(path).close()
                photos.append(path)
            except OSError as error:
                print(f"left out: {error}", file=sys.stderr)
    if not photos:
        sys.exit(f"{folder} holds no photos; looked for {', '.join(sorted(endings))}")
    if len(photos) < 100:
        print(f"With only {len(photos)} photos, larger groups repeat scenes.", file=sys.stderr)
    return photos


def show(title: str, rows: Rows) -> None:
    print(title, flush=True)
    for tried, outcome in rows:
        print(f"  {tried:<44} {outcome}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path, nargs="?", help="a folder of varied photos")
    parser.add_argument("--only", choices=EXPERIMENTS, action="append", help="may be repeated")
    parser.add_argument("--trials", type=int, help="for each row; default: 5 to 150, by the row")
    parser.add_argument(
        "--held-out", action="store_true", help="only every eighth photo, which trains nothing"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--overlapping",
        metavar="FOLDER",
        type=Path,
        action="append",
        default=[],
        help="real frames that overlap, such as a survey's; may be repeated",
    )
    given = parser.parse_args()
    if not (given.photos or given.overlapping):
        parser.error("give a folder of photos, or --overlapping")
    if given.photos:
        photos = find_photos(given.photos)[:: 8 if given.held_out else 1]
        for name in given.only or EXPERIMENTS:
            # A generator of its own, so that an experiment draws the same alone as with the rest.
            draws = Draws(photos, np.random.default_rng(given.seed), given.trials)
            show(name, EXPERIMENTS[name](draws))
    for folder in given.overlapping:
        show(str(folder), overlapping(folder))


if __name__ == "__main__":
    main()
