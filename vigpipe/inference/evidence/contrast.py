"""Evidence from local contrast, which no dark level changes.

Objects stand out of their surroundings as much in one place as in another, so their heights fade
with the fall-off alone: log₂ h = z − c(x), where z has one distribution all over a frame. Only the
taller ones are told from noise, so the cut is made in z, where it favours no place. The fall-off
then solves Σ ψ(z) B(x) = 0, and its precision is (E ψ′)² / E ψ² for each object (Huber 1981).
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy

from vigpipe.inference.basis import Basis
from vigpipe.inference.field import loose_precision, smooth_covariance
from vigpipe.inference.likelihood import Likelihood, ridge_inverse
from vigpipe.inference.stack import CellStack
from vigpipe.optics.arrays import Floats

ABOVE_NOISE = 6.0
"""An object's height over its frame's pixel noise. Noise alone reaches 4 in simulations."""
REACH_STOPS = 1.5
"""How far from a frame's typical object others count: dimmer ones are left out, and brighter ones,
such as debris, pull no harder. Simulated plates do as well from 1 to 2.5."""
LEAST_SPREAD_STOPS = 0.2
"""Of objects' heights, lest a few alike ones count for too much."""


def contrast_likelihood(stack: CellStack, basis: Basis) -> Likelihood:
    """Frames of nothing but noise give a precision of zero."""
    frame, row, column, heights = _objects(stack)
    quiet = [np.quantile(a[b], 0.25) for a, b in zip(stack.noise, stack.measured, strict=True)]
    least = np.log2(ABOVE_NOISE * np.array(quiet, float) + 1e-30)
    tall = heights > least[frame] - REACH_STOPS
    frame, row, column, heights = frame[tall], row[tall], column[tall], heights[tall]

    def planes(values: Floats) -> Floats:
        spread = np.zeros(stack.light.shape, np.float32)
        spread[frame, row, column] = values
        return spread

    loss: Floats = np.zeros(basis.size)
    for _ in range(4):
        at_cells = basis.plane(stack.shape, loss)
        z = heights + at_cells[row, column]
        weights, pulls, precision = _weigh(z, frame, least + np.quantile(at_cells, 0.9))
        # Each frame's own exposure is unknown, and is projected out. B-splines sum to one.
        counts = basis.sums(planes(weights))
        gram = basis.gram_of_cells(np.tensordot(stack.shares, planes(weights), 1))
        gram -= (counts.T * stack.shares / (counts.sum(axis=1) + 1e-9)) @ counts
        scores = -basis.sums(planes(pulls))
        score = precision * gram @ loss + stack.shares @ scores
        found = Likelihood(basis, precision * gram, score, stack.scenes)
        loss = found.posterior_mean(loose_precision(basis))
    # Neighbouring objects are alike, so the frames' scatter in broad shapes sets the error bars.
    shapes = _broad_shapes(basis)
    pulls = np.sqrt(stack.shares)[:, None] * scores @ shapes
    scatter = np.sum(pulls @ ridge_inverse(shapes.T @ found.precision @ shapes) * pulls)
    variance = max(scatter / shapes.shape[1] * len(pulls) / max(len(pulls) - 1, 1), 1)
    variance /= max(1 - 1 / stack.scenes, 1e-9)  # one scene's objects may be brighter anywhere
    # Blown highlights hide the tallest objects, and most of all where the light is strongest.
    blown = 1 - stack.measured[:, stack.measured.any(axis=0)].mean()
    variance *= 1 + (blown / 0.03) ** 2
    return replace(found, precision=found.precision / variance, score=found.score / variance)


@lru_cache(maxsize=16)
def _broad_shapes(basis: Basis) -> Floats:
    """(coefficient, shape): the eight slowest, after the constant."""
    slowest = np.linalg.eigh(smooth_covariance(basis, 1, length=0.4, bowl=0))[1][:, -2:-10:-1]
    return slowest - slowest.mean(axis=0)


def _objects(stack: CellStack) -> tuple[np.ndarray, ...]:
    """The frame, row, column and log₂ height of each local maximum."""
    flattened = stack.light - stack.background
    heights = np.where(stack.measured, flattened - stack.lowest_around(flattened), np.inf)
    # An object beside the frame's edge or a blown cell may be cut short.
    around = scipy.ndimage.maximum_filter(heights, 3, mode="constant", cval=np.inf, axes=(1, 2))
    peaks = (heights == around) & (heights > 0) & (heights < np.inf)
    # What most frames show in one place is dust, text or a shadow's edge.
    peaks &= np.median(heights, axis=0) < 0.7 * heights
    return *np.nonzero(peaks), np.log2(heights[peaks])


def _weigh(z: Floats, frame: np.ndarray, least: Floats) -> tuple[Floats, Floats, float]:
    """Each object's weight and score, and the precision of one with a weight of 1."""

    def above(z: Floats, cuts: Floats) -> Floats:
        return np.clip(0.5 + z - cuts[frame], 0, 1)

    def mean(values: Floats, weights: Floats) -> Floats:
        totals = (np.bincount(frame, each, len(least)) for each in (values * weights, weights))
        return next(totals) / (next(totals) + 1e-9)

    cuts = least
    for _ in range(3):
        typical = mean(z, above(z, cuts))
        cuts = np.maximum(least, typical - REACH_STOPS)

    def bounded(z: Floats) -> Floats:
        return REACH_STOPS * np.tanh((z - typical[frame]) / REACH_STOPS)

    weights = above(z, cuts)
    usual = mean(bounded(z), weights)[frame]
    below, psi, beyond = (above(z + by, cuts) * (bounded(z + by) - usual) for by in (-0.2, 0, 0.2))
    counts = np.bincount(frame, weights)
    freedom = np.maximum(counts - 1, 0).sum() + 1
    slope = max(float((beyond - below).sum() / 0.4 / (counts.sum() + 1)), 0)
    variance = (psi @ psi + 1) / freedom + LEAST_SPREAD_STOPS**2
    return weights, psi * slope / variance, float(slope**2 / variance)
