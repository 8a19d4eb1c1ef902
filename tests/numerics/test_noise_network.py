"""The network that weighs pairs of cells."""

import json
from pathlib import Path

import numpy as np
from PIL import Image
from scenes import SHAPE, bowl, offsets

from vigpipe.features.gradient.cells import measure_cells
from vigpipe.features.gradient.noise import weigh_pairs
from vigpipe.inference.basis import basis_of
from vigpipe.inference.evidence.gradients import image_likelihood
from vigpipe.optics.thumbnail import make_thumbnail
from vigpipe.optics.transfer import SRGB, Encoding

PROBE = Path(__file__).with_name("probe.json")


def pairs_of(pixels):
    return weigh_pairs(measure_cells(make_thumbnail(pixels, Encoding("srgb"))))


def test_the_network_runs_as_it_was_trained():
    """The training script wrote the probe with PyTorch, from the same weights."""
    trained, basis = json.loads(PROBE.read_text()), basis_of(1.5)
    pairs = pairs_of(np.asarray(Image.open(PROBE.with_suffix(".png"))))
    precision, score = image_likelihood(pairs, basis, basis.trends[:, 0])
    errors = np.sqrt(np.diag(trained["precision"]))
    apart = basis.trends.T @ precision @ basis.trends - trained["precision"]
    assert np.abs(apart / np.outer(errors, errors)).max() < 0.03
    assert np.abs((score @ basis.trends - trained["score"]) / errors).max() < 0.03


def test_a_plain_wall_counts_for_more_than_foliage():
    rng, (x, _) = np.random.default_rng(0), offsets()
    leaves = np.kron(rng.lognormal(0, 0.5, (80, 120, 3)), np.ones((2, 2, 1)))
    light = np.where(x[..., None] < 0, rng.normal(1, 0.01, (*SHAPE, 3)), leaves) * 0.15
    pairs = pairs_of(np.rint(255 * SRGB.encode(light * bowl(1.0)[..., None])).astype("u1"))
    columns = pairs.layout.shape[1]
    wall = pairs.trust[pairs.layout.second % columns < columns * 0.4].mean()
    foliage = pairs.trust[pairs.layout.first % columns > columns * 0.6].mean()
    assert wall > 20 * foliage
