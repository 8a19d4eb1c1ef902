"""A Gaussian likelihood of a fall-off. Independent evidence adds up."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vigpipe.inference.basis import Basis
from vigpipe.optics.arrays import Floats
from vigpipe.optics.trends import RADIAL_TRENDS

TAIL = 6.0
"""Degrees of freedom of the Student distribution that whole images err by. By trial."""


class Variances(NamedTuple):
    """A factor on the error variance of each of three nested parts of a surface."""

    radial: float
    trends: float
    """The other broad trends: tilts, saddles and lopsided bowls."""
    detail: float


@dataclass(frozen=True, eq=False)
class Likelihood:
    """log p(images | c) = score·c − c·precision·c / 2, for a loss in stops with coefficients c."""

    basis: Basis
    precision: Floats
    score: Floats
    scenes: float
    """How many independent scenes the images are worth."""

    def __add__(self, other: "Likelihood") -> "Likelihood":
        precision, score = self.precision + other.precision, self.score + other.score
        return Likelihood(self.basis, precision, score, max(self.scenes, other.scenes))

    def less(self, loss: Floats) -> "Likelihood":
        """Of what is left once a loss is corrected."""
        return replace(self, score=self.score - self.precision @ loss)

    def along(self, shape: Floats) -> tuple[float, float]:
        """The likeliest multiple of one shape, and its standard error."""
        precision = max(float(shape @ self.precision @ shape), 1e-9)
        return float(shape @ self.score) / precision, precision**-0.5

    def with_nuisance(self, shapes: Floats) -> "Likelihood":
        """With a standard normal amount of each (coefficient, shape) added and integrated out.

        The precision becomes A − A S (I + Sᵀ A S)⁻¹ Sᵀ A, by Woodbury's identity.
        """
        pulled = self.precision @ shapes
        gain = pulled @ np.linalg.inv(np.eye(shapes.shape[1]) + shapes.T @ pulled)
        precision = self.precision - gain @ pulled.T
        return replace(self, precision=precision, score=self.score - gain @ (self.score @ shapes))

    def posterior_mean(self, prior_precision: Floats, prior_mean: Floats | None = None) -> Floats:
        """(precision + P)⁻¹ (score + P m), under a Gaussian prior of precision P and mean m."""
        pull = 0 if prior_mean is None else prior_precision @ prior_mean
        return np.linalg.solve(self.precision + prior_precision, self.score + pull)

    def inflated(self, variances: Variances) -> "Likelihood":
        """With each part's error variance multiplied, and the same maximum.

        For shapes S, precision S (Sᵀ precision S)⁻¹ Sᵀ projects a score onto what it says of S.
        """
        keep = np.eye(self.basis.size) / variances.detail
        for shapes, inner, outer in (
            (self.basis.trends[:, :RADIAL_TRENDS], variances.radial, variances.trends),
            (self.basis.trends, variances.trends, variances.detail),
        ):
            pulled = self.precision @ shapes
            keep += (1 / inner - 1 / outer) * pulled @ ridge_inverse(shapes.T @ pulled) @ shapes.T
        precision = keep @ self.precision
        return replace(self, precision=(precision + precision.T) / 2, score=keep @ self.score)


def ridge_inverse(matrix: Floats) -> Floats:
    """The inverse, kept finite by a ridge at the size of float32's rounding."""
    ridge = 1e-7 * np.trace(matrix) / len(matrix) + 1e-12
    return np.linalg.inv(matrix + ridge * np.eye(len(matrix)))
