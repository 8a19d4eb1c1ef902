"""One lens's fall-off over focal length and aperture: a Gaussian process over a few curve shapes.

Each setting is observed through a precision matrix of its own, which ready-made regressors do
not take. `scripts/fit_lens_prior.py` fits the shapes and the kernel to measured lenses.
"""

from dataclasses import dataclass

import numpy as np

from vigpipe.inference.priors import Mixture, fitted_numbers
from vigpipe.optics.arrays import Floats

SCALES = (0.3, 0.55, 1.0, 1.8)
"""How much more a lens may vary than the usual one. The evidence weighs these."""


@dataclass(frozen=True, eq=False)
class Setting:
    """The evidence at one focal length and aperture, over the losses at `RADIAL_KNOTS`."""

    focal_length: float
    aperture: float
    precision: Floats
    score: Floats


def neighbours_priors(settings: list[Setting]) -> list[Mixture]:
    """For each setting, what all the others predict of it. One with no evidence is just that."""
    numbers = fitted_numbers()["surface"]
    shapes = np.array(numbers["shapes"])
    count, rank = len(settings), shapes.shape[1]
    places = place(*np.array([(each.focal_length, each.aperture) for each in settings]).T)
    usual = trend(places) @ np.array(numbers["trend"])
    own = np.array([shapes.T @ each.precision @ shapes for each in settings])
    pulls = np.array([each.score @ shapes for each in settings])

    covariance = np.zeros((count, rank, count, rank))
    for index, parameters in enumerate(numbers["kernels"]):
        covariance[:, index, :, index] = kernel(places, np.array(parameters))
    precision = np.zeros_like(covariance)
    precision[np.arange(count), :, np.arange(count), :] = own
    size, means, spreads, logs = count * rank, [], [], []
    for scale in SCALES:
        prior = scale**2 * covariance.reshape(size, size)
        system = np.eye(size) + prior @ precision.reshape(size, size)
        posterior = np.linalg.solve(system, prior)
        centre = scale * usual
        misfit = pulls - np.einsum("sij,sj->si", own, centre)
        move = posterior @ misfit.ravel()
        fit = misfit.ravel() @ move + np.sum((pulls + misfit) * centre)
        logs.append((fit - np.linalg.slogdet(system)[1]) / 2)

        # Divide each setting's own evidence back out of its posterior.
        joint = np.linalg.inv(np.einsum("sisj->sij", posterior.reshape(covariance.shape)))
        spread = np.linalg.inv(joint - own)
        pulled = np.einsum("sij,sj->si", joint, centre + move.reshape(count, rank)) - pulls
        means.append(np.einsum("sij,sj->si", spread, pulled) @ shapes.T)
        spreads.append(shapes @ spread @ shapes.T)
    weights = np.exp(np.array(logs) - max(logs)) + 1e-6
    return [
        Mixture.of(weights, (each[index] for each in means), (each[index] for each in spreads))
        for index in range(count)
    ]


def place(focal_lengths: Floats, apertures: Floats) -> Floats:
    """(setting, 2) logarithms. What is unknown is the same throughout a lens."""
    return np.log2(
        np.stack([focal_lengths + (focal_lengths == 0), apertures + 4 * (apertures == 0)], 1)
    )


def trend(places: Floats) -> Floats:
    """Any lens darkens as it is opened: the mean is linear in 1 / f-number."""
    return np.stack([np.ones(len(places)), np.minimum(np.exp2(-places[:, 1]), 1)], axis=1)


def kernel(places: Floats, parameters: Floats) -> Floats:
    """A level, a curve along each axis, their interplay, and what each setting has alone."""
    level, zoom, iris, both, alone, zoom_length, iris_length, fading = parameters
    apart = np.abs(places[:, None] - places[None]) * np.sqrt(3) / (zoom_length, iris_length)
    along_zoom, along_iris = np.moveaxis((1 + apart) * np.exp(-apart), 2, 0)
    wide_open = np.exp2(-fading * np.clip(places[:, 1] - 2, -2, 2))
    varying = (
        iris**2 * along_iris + both**2 * along_zoom * along_iris + alone**2 * np.eye(len(places))
    )
    return level**2 + zoom**2 * along_zoom + np.outer(wide_open, wide_open) * varying
