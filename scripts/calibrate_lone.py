"""Calibrate a lone photo's error bar, on photos that the noise model did not learn from.

    python scripts/calibrate_lone.py PHOTOS

PHOTOS is the folder that `fit_noise_model.py` was given, which holds out every fourth photo by
name. Half of those are used here. The other half, every eighth photo, trains nothing: it is only
reported on, here and by `benchmarks/accuracy.py --held-out`.

Each photo is dimmed as composed, since composition is what misleads a lone fit. The errors of the
corner loss, in their own standard errors, are then fitted by a Student distribution.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import stats

from vigpipe.inference import lone
from vigpipe.inference.group import pool_group
from vigpipe.inference.likelihood import TAIL
from vigpipe.inference.measure import measure
from vigpipe.inference.priors import prior_for
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Grid
from vigpipe.optics.transfer import SRGB, Encoding

TARGET = Path(lone.__file__).with_name("lone.json")
SIZE = 480, 320
SHOTS = 3
"""Of each photo, through other lenses."""


def drawn_falloff(rng):
    prior = prior_for("auto")
    band = rng.choice(len(prior.weights), p=prior.weights)
    knots = prior.means[band] + prior.roots[band] @ rng.normal(size=prior.means.shape[1])
    return Radial("spline", tuple(np.maximum.accumulate(np.maximum(knots, 0))))


def standard_errors(paths, rng):
    """How far each shot's corner loss lies from the truth, by the noise model's own error bar."""
    encoding = Encoding("srgb")
    for path in paths:
        image = Image.open(path).convert("RGB")
        if image.height > image.width:
            image = image.transpose(Image.Transpose.ROTATE_90)
        coded = np.asarray(image.resize(SIZE, Image.Resampling.LANCZOS)) / 255
        light = np.where(coded > 0.99, 10, SRGB.decode(coded))  # what was blown stays so
        for _ in range(SHOTS):
            truth = drawn_falloff(rng)
            dimmed = light * np.exp2(-truth.stops(Grid.of_pixels(coded.shape)))[..., None]
            pixels = np.round(255 * SRGB.encode(np.minimum(dimmed, 1))).astype(np.uint8)
            measured = measure(pixels, encoding, "auto", preview=False)
            sample = Sample([measured], SIZE[0] / SIZE[1], encoding, pixels.dtype)
            if likelihood := pool_group(sample, Recipe()).likelihood:
                basis = likelihood.basis
                left = likelihood.less(basis.to_coefficients @ truth.stops(basis.grid).ravel())
                miss, error = left.along(basis.trends[:, 0])
                yield miss / error * np.sqrt(lone.VARIANCE)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path)
    rng, paths = np.random.default_rng(0), sorted(parser.parse_args().photos.iterdir())
    fitted, held_out = (np.array([*standard_errors(paths[first::8], rng)]) for first in (4, 0))
    scale = stats.t.fit(fitted, fdf=TAIL, floc=0)[2]
    TARGET.write_text(json.dumps({"variance": round(scale**2, 2)}) + "\n")
    print(f"variance {scale**2:.2f}")
    for level in 0.68, 0.95:
        held = np.abs(held_out) < scale * stats.t.interval(level, TAIL)[1]
        print(f"the {level:.0%} interval holds {held.mean():.0%} of {len(held)} held-out shots")


if __name__ == "__main__":
    main()
