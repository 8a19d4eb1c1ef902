"""What fall-off curves look like before any image is seen: Gaussian mixtures over spline knots.

There is a component for each band of corner loss. `scripts/fit_lens_prior.py` fits the bands'
weights and the shapes of real lenses. A formula's shapes come from drawing its parameters.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Radial
from vigpipe.optics.models import MODELS
from vigpipe.optics.splines import RADIAL_KNOTS

BAND_EDGES_STOPS = np.array([0, 0.08, 0.18, 0.32, 0.5, 0.75, 1.05, 1.45, 2, 2.7, 3.6, 4.8, 6.5])
NONE_SHARE = 0.1
"""Of images with no fall-off at all, such as those that the camera has corrected. By judgement."""
OVERDONE_SHARE, OVERDONE_STOPS = 0.01, 0.4
"""Of cameras that brighten their corners too much, as some phones do, and by how much. With no
such hypothesis, the evidence of one would be fitted by a wavy fall-off. By judgement."""
UNUSUAL_SHARE = 0.15
"""Spread evenly over the bands, since not every lens is a photographer's. By trial."""
SETTING_SHARE = 0.5
"""Of the odds that go by focal length and aperture, since a camera may correct its lens and not say
so. By judgement."""
SHORTEST_FOCAL_MM = 10.0
"""Shorter lenses are mostly those of phones and drones, which nearly always do. By judgement."""
FORMULAS = ("off-axis", "kang-weiss", "elliptical", "aperture-limit", "variable-cone")
"""The models with shapes of their own. The others can follow any real lens."""
AUTO = {"spline": 0.75, "off-axis": 0.2, "variable-cone": 0.05}
"""The model `auto`: mostly measured lenses, and two physical formulas. By judgement."""
DRAWS = 1500
"""Enough for a covariance in each band."""


class LensSetting(NamedTuple):
    focal_length: float
    aperture: float

    @property
    def terms(self) -> Floats:
        """Of a multinomial logistic regression of the band on the setting."""
        aperture = np.clip(self.aperture, 1, 32)
        return np.array([1, np.log2(min(self.focal_length, 800)), np.log2(aperture), 1 / aperture])


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Floats
    means: Floats
    """(component, knot) in stops."""
    roots: Floats
    """(component, knot, knot): each covariance is root @ root.T."""

    @classmethod
    def of(
        cls, weights: Iterable[float], means: Iterable[Any], spreads: Iterable[Any]
    ) -> "Mixture":
        variances, directions = np.linalg.eigh(np.array(list(spreads)))
        roots = directions * np.sqrt(np.maximum(variances, 0))[:, None, :]
        return cls(np.array(list(weights)), np.array(list(means)), roots)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and covariance of the whole."""
        weights = self.weights / self.weights.sum()
        mean = weights @ self.means
        apart = self.means - mean
        return mean, np.tensordot(
            weights, self.roots @ self.roots.mT, 1
        ) + apart.T * weights @ apart


def blend(*parts: tuple[float, Mixture]) -> Mixture:
    return Mixture(
        np.concatenate([share * part.weights / part.weights.sum() for share, part in parts]),
        np.concatenate([part.means for _, part in parts]),
        np.concatenate([part.roots for _, part in parts]),
    )


@cache
def fitted_numbers() -> dict[str, Any]:
    return json.loads(files(__package__).joinpath("lenses.json").read_text())


@lru_cache(maxsize=64)
def prior_for(model: str, setting: LensSetting | None = None) -> Mixture:
    """A model gives the shapes, and has no say in how likely each loss is."""
    odds = np.array(fitted_numbers()["weights"])
    if setting and setting.focal_length >= SHORTEST_FOCAL_MM and setting.aperture > 0:
        by_setting = np.exp(np.array(fitted_numbers()["settings"]) @ setting.terms)
        odds += SETTING_SHARE * (by_setting / by_setting.sum() - odds)
    odds = (1 - UNUSUAL_SHARE) * odds + UNUSUAL_SHARE / len(odds)
    count = len(RADIAL_KNOTS)
    none = Mixture(np.ones(1), np.zeros((1, count)), np.zeros((1, count, count)))
    bends = OVERDONE_STOPS * RADIAL_KNOTS ** np.array([[1], [2], [4]])
    overdone = Mixture.of([1.0], [-bends[1]], [bends.T @ bends])
    some = 1 - NONE_SHARE - OVERDONE_SHARE
    return blend((NONE_SHARE, none), (OVERDONE_SHARE, overdone), (some, _with_odds(model, odds)))


@cache
def vouched_prior_for(model: str) -> Mixture:
    """For a fall-off that is known to be there, of any strength: every band is as likely."""
    return _with_odds(model, np.ones(len(BAND_EDGES_STOPS) - 1))


def by_band(curves: Floats) -> list[Floats]:
    """(curve, knot) losses, sorted into the bands of corner loss."""
    bands = np.digitize(curves[:, -1], BAND_EDGES_STOPS) - 1
    return [curves[bands == band] for band in range(len(BAND_EDGES_STOPS) - 1)]


def wiggles(corner_stops: float) -> Floats:
    """A covariance for the finer bends of real curves, which measured ones of three terms lack."""
    apart = np.subtract.outer(RADIAL_KNOTS, RADIAL_KNOTS) / 0.2
    return (0.008 * corner_stops) ** 2 * np.exp(-0.5 * apart**2)


def _with_odds(model: str, odds: Floats) -> Mixture:
    shares = AUTO if model == "auto" else {model: 1.0}
    return blend(*((share, _shapes(name, odds)) for name, share in shares.items()))


def _shapes(model: str, weights: Floats) -> Mixture:
    lenses = fitted_numbers()
    if model in FORMULAS:
        bands = [
            pair for pair in zip(weights, by_band(_draw(model)), strict=True) if len(pair[1]) > 4
        ]
        return Mixture.of(
            (weight for weight, _ in bands),
            (curves.mean(axis=0) for _, curves in bands),
            (2 * np.cov(curves.T) for _, curves in bands),
        )
    means = np.array(lenses["means"])
    spreads = 1.5 * np.array(lenses["covariances"]) + [wiggles(each) for each in means[:, -1]]
    return Mixture.of(weights, means, spreads)


@cache
def _draw(model: str) -> Floats:
    """Curves that darken steadily, from parameters of every size within their limits."""
    rng, entry = np.random.default_rng(0), MODELS[model]
    low, high = np.array([(each.low, each.high) for each in entry.parameters]).T
    count = DRAWS if len(low) > 1 else DRAWS // 2
    # Negative terms of a series are allowed, but a barrel only ever takes light away.
    draws = rng.uniform(np.maximum(low, -0.1 * high), high, (count, len(low)))
    draws *= rng.uniform(0, 1, (count, 1)) ** (2 * (np.arange(count) % 2)[:, None])
    draws[:, low < 0] *= rng.uniform(0, 1, (count, 1)) ** 3
    zeros = np.zeros_like(RADIAL_KNOTS)
    curves = np.array([Radial(model, tuple(draw)).stops_at(RADIAL_KNOTS, zeros) for draw in draws])
    return curves[(np.diff(curves, axis=1, prepend=0) > 0).all(axis=1)]
