"""Fit all the settings of one lens together, so that each borrows from its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vigpipe.inference.decision import fit_profile, with_caution, with_posterior
from vigpipe.inference.group import Pooled
from vigpipe.inference.posterior import Posterior
from vigpipe.inference.radial import KNOTS, RadialFit, knot_likelihood
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.surface import Setting, neighbours_priors
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.profile import Profile

FEWEST_FOR_CENTRE = 8
"""Scenes that a setting needs, to lend its optical centre to its body's others. By trial."""


@dataclass(frozen=True, eq=False)
class Member:
    pooled: Pooled
    focal_length: float
    aperture: float
    body: str


def fit_lens(members: Sequence[Member], recipe: Recipe) -> list[tuple[Profile, Setting | None]]:
    """Each member's profile, and its evidence in the form that predicts other settings."""
    if recipe.published or recipe.model == "field":
        return [(fit_profile(member.pooled, recipe), None) for member in members]
    alone = {
        member: fit_profile(member.pooled, recipe)
        for member in members
        if len(members) == 1 or _scenes(member) >= FEWEST_FOR_CENTRE
    }
    centres = {
        member.body: alone[member].vignetting.geometry for member in sorted(alone, key=_scenes)
    }
    settings = {}
    for member in members:
        if member.pooled.likelihood and (member not in alone or alone[member].model != "field"):
            at_knots = knot_likelihood(
                member.pooled.likelihood, centres.get(member.body, Geometry())
            )
            settings[member] = Setting(member.focal_length, member.aperture, *at_knots)
    priors = neighbours_priors(list(settings.values())) if len(settings) > 1 else []
    neighbours = dict(zip(settings, priors, strict=False))

    fits = []
    for member in members:
        profile = alone.get(member)
        if profile is None or member in neighbours:
            around = None if profile else centres.get(member.body)
            profile = fit_profile(member.pooled, recipe, neighbours.get(member), around)
        fits.append((profile, settings.get(member)))
    return fits


@dataclass(frozen=True, eq=False)
class Known:
    """A fitted group, without its images."""

    profile: Profile
    focal_length: float
    aperture: float
    evidence: dict[str, Any]
    """As the catalogue holds it. Empty if the group has none to share."""
    archive: str = ""
    """The scenes of one archive may mislead alike."""
    weight: float = 1.0
    """Less than 1 if some of its images are counted in another group too."""


def combine(
    known: Sequence[Known], wanted: Sequence[tuple[float, float]] = ()
) -> dict[tuple[float, float], Profile]:
    """One lens's profile at each focal length and aperture that is known or `wanted`."""
    settings = [
        Setting(
            each.focal_length,
            each.aperture,
            *(each.weight * np.array(each.evidence[part]) for part in ("precision", "score")),
        )
        for each in known
        if each.evidence
    ]
    ranked = sorted(known, key=lambda each: each.profile.image_count)
    profiles = {}
    for place in dict.fromkeys([*((each.focal_length, each.aperture) for each in known), *wanted]):
        here = [each for each in ranked if (each.focal_length, each.aperture) == place]
        if here and (len(known) == 1 or not any(each.evidence for each in here)):
            profiles[place] = here[-1].profile
        elif settings:
            count = round(sum(each.weight * each.profile.image_count for each in here))
            fitted = predict(settings, *place, (here or ranked)[-1].profile)
            profiles[place] = replace(fitted, image_count=count)
    return profiles


def predict(
    known: Sequence[Setting], focal_length: float, aperture: float, like: Profile
) -> Profile:
    """The profile at a setting with no images. It takes its centre and levels from `like`."""
    unseen = Setting(focal_length, aperture, np.zeros((KNOTS, KNOTS)), np.zeros(KNOTS))
    prior = neighbours_priors([*known, unseen])[-1]
    weights = prior.weights / prior.weights.sum()
    shading = Radial("spline", tuple((weights @ prior.means).tolist()), like.vignetting.geometry)
    fit = RadialFit(weights, prior.means, prior.roots @ prior.roots.mT, shading, 0.0)
    posterior = Posterior.of_radial(fit, like.vignetting.aspect)
    blank = replace(like, strength=1.0, reason="", image_count=0)
    return with_caution(with_posterior(blank, posterior), posterior, Recipe())


def _scenes(member: Member) -> float:
    return member.pooled.likelihood.scenes if member.pooled.likelihood else 0.0
