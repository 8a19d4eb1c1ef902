"""The posterior: a shading, and the distribution of its loss from the middle to the corners."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import erf, log

import numpy as np

from vigpipe.inference.field import FieldFit, fit_field
from vigpipe.inference.group import Pooled
from vigpipe.inference.instruments import Instrument
from vigpipe.inference.likelihood import TAIL, Likelihood
from vigpipe.inference.radial import RadialFit, fit_radial
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.scenes import corner_doubt_stops
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Shading
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import CURVE_RADII, Vignetting
from vigpipe.optics.splines import cubic_basis, radial_basis

BIAS_SHARE = 0.05
"""The share of a loss that stays unknown, as the response to light is not exact. By trial."""
FEWEST_FOR_FIELD = 3
"""Scenes. With fewer, a field would follow their own light. By judgement."""

_TRIED_STOPS = np.linspace(-2, 10, 1201)
_Z = np.linspace(-6, 6, 601)
_BELOW_Z = np.array([(1 + erf(z / 2**0.5)) / 2 for z in _Z])


@dataclass(frozen=True, eq=False)
class Posterior:
    """A shading, and a Gaussian mixture over its (component, radius) loss at `CURVE_RADII`."""

    shading: Shading
    weights: Floats
    means: Floats
    variances: Floats
    scenes: float = np.inf
    """How many its error bars were estimated from."""

    @classmethod
    def of_radial(cls, fit: RadialFit, aspect: float) -> "Posterior":
        corners = Grid.of_corners(aspect)
        x, y = (np.outer(each, CURVE_RADII) for each in np.broadcast_arrays(corners.x, corners.y))
        along = radial_basis(fit.shading.geometry.radius(x, y)).mean(axis=0)
        variances = np.sum(along @ fit.covariances * along, axis=2)
        return cls(fit.shading, fit.weights, fit.means @ along.T, variances)

    @classmethod
    def of_field(cls, fit: FieldFit) -> "Posterior":
        signed = np.array([-CURVE_RADII, CURVE_RADII])
        down, across = (cubic_basis(signed, count).mean(axis=0) for count in fit.basis.shape)
        along = (down[:, :, None] * across[:, None, :]).reshape(len(CURVE_RADII), -1)
        variances = np.sum(along @ fit.covariance * along, axis=1)
        return cls(fit.shading, np.ones(1), (along @ fit.coefficients)[None], variances[None])

    @property
    def reach(self) -> float:
        """Of a 95% interval, in standard errors: Student's t, to first order in 1 / freedom."""
        return 1.96 + (1.96**3 + 1.96) / (4 * (TAIL + self.scenes - 1))

    def corner_interval(self) -> tuple[float, float]:
        tail = float(np.interp(-self.reach, _Z, _BELOW_Z))
        return self.corner_quantile(tail), self.corner_quantile(1 - tail)

    def corner_quantile(self, share: float) -> float:
        return float(np.interp(share, self._below(-1, BIAS_SHARE), _TRIED_STOPS))

    def least_cost_stops(self, aversion: float, at: int) -> float:
        """−ln E exp(−a c) / a, for the loss c at one of `CURVE_RADII`, counted from 0."""
        chances = np.diff(self._below(at, 0.0), prepend=0, append=1)
        middles = np.r_[_TRIED_STOPS[0], _TRIED_STOPS] + np.diff(_TRIED_STOPS[:2]) / 2
        return float(-np.log(chances @ np.exp(-aversion * np.maximum(middles, 0))) / aversion)

    def margins(self) -> Floats:
        """Half the width of the 95% interval at each radius."""
        mean = self.weights @ self.means
        variance = self.weights @ (self.variances + (self.means - mean) ** 2)
        return self.reach * np.sqrt(variance + (BIAS_SHARE * mean) ** 2)

    def _below(self, at: int, bias_share: float) -> Floats:
        """The chance that the loss at one radius is below each of `_TRIED_STOPS`."""
        means = self.means[:, at]
        spread = np.sqrt(self.variances[:, at] + (bias_share * means) ** 2 + 1e-6)
        z = (_TRIED_STOPS[:, None] - means) / spread
        return np.interp(z, _Z, _BELOW_Z, left=0) @ self.weights


def posterior_of(pooled: Pooled, recipe: Recipe) -> Posterior:
    """Under the recipe's model. `auto` takes a field only where no curve will do."""
    assert pooled.likelihood
    if recipe.model == "field" or pooled.detail:
        return _of_field(pooled)
    prior = recipe.prior(pooled.setting)
    instrument = pooled.instrument
    fit = partial(fit_radial, prior=prior, odds=recipe.geometry_odds(instrument))
    # Only the overlaps of turned frames tell a camera's unevenness from the sun's.
    telling = (pooled.overlaps if pooled.turned else None) if pooled.camera else pooled.for_field
    if recipe.model == "auto" and telling and _needs_field(telling, fit, instrument):
        return (
            Posterior.of_field(fit_field(pooled.likelihood)) if pooled.camera else _of_field(pooled)
        )
    # As for a field, a tilt that a microscope's scenes share is its illumination's.
    is_lamp = not (pooled.camera or pooled.overlaps) and pooled.scenes >= FEWEST_FOR_FIELD
    seen = pooled.of_scenes if is_lamp and pooled.of_scenes else pooled.likelihood
    posterior = Posterior.of_radial(fit(seen), seen.basis.aspect)
    if pooled.overlaps or not pooled.of_scenes:
        return posterior
    doubt = corner_doubt_stops(pooled.of_scenes, camera=pooled.camera and not recipe.elliptical)
    return replace(posterior, variances=posterior.variances + (doubt * CURVE_RADII**2) ** 2)


def _of_field(pooled: Pooled) -> Posterior:
    assert pooled.for_field
    fit, aspect = fit_field(pooled.for_field), pooled.for_field.basis.aspect
    if not pooled.detail:
        return Posterior.of_field(fit)
    shading = pooled.detail.added_to(fit.shading, aspect)
    curve = Vignetting(shading, aspect).curve()
    return replace(Posterior.of_field(fit), shading=shading, means=curve[None])


def _needs_field(
    likelihood: Likelihood, fit: Callable[[Likelihood], RadialFit], instrument: Instrument
) -> bool:
    if likelihood.scenes < FEWEST_FOR_FIELD:
        return False
    field, radial, grid = fit_field(likelihood), fit(likelihood), likelihood.basis.grid
    apart = np.std(field.shading.stops(grid) - radial.shading.stops(grid))
    log_odds = field.log_evidence - radial.log_evidence + log(instrument.field_odds)
    return bool(log_odds > 0 and apart > instrument.least_misfit_stops)
