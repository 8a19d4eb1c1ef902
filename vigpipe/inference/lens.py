"""One joint fit for a lens, over all its settings and archives, from each group's stored evidence.

A run and a library both come here, so they agree. No image is needed.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vigpipe.inference import scenes
from vigpipe.inference.decision import decide, widened
from vigpipe.inference.group import Pooled
from vigpipe.inference.likelihood import Likelihood
from vigpipe.inference.posterior import Posterior
from vigpipe.inference.priors import prior_for
from vigpipe.inference.radial import KNOTS, RadialFit, knot_shapes
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.surface import Observations, fit_surface, place
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Radial
from vigpipe.optics.profile import Profile
from vigpipe.optics.trends import RADIAL_TRENDS

FEWEST_FOR_CENTRE = 8
"""With fewer images, a setting takes its optical centre from its body's best. By trial."""


@dataclass(frozen=True, eq=False)
class Known:
    """A fitted group, without its images."""

    profile: Profile
    focal_length: float
    aperture: float
    evidence: dict[str, Any] = field(default_factory=dict)
    """From `evidence_of`. Empty if the group has none to share."""
    archive: str = ""
    """The scenes of one archive may mislead alike."""
    weight: float = 1.0
    """Less than 1 if some of its images are counted in another group too."""
    body: str = ""


def evidence_of(
    pooled: Pooled, profile: Profile, recipe: Recipe, lit_radius: float = 1.0
) -> dict[str, Any]:
    """A group's likelihoods as a JSON document, with no prior in them, so that they add up.

    `scenes` is over the losses at `RADIAL_KNOTS` and then the scenes' shapes that are not round.
    The top level's `precision` and `score`, from overlaps, are over the losses alone.
    """
    if pooled.of_scenes is None or recipe.published or profile.model == "field":
        return {}
    basis = pooled.of_scenes.basis
    knots = knot_shapes(basis, profile.vignetting.geometry)

    def document(likelihood: Likelihood, shapes: Floats) -> dict[str, Any]:
        precision, score = shapes.T @ likelihood.precision @ shapes, likelihood.score @ shapes
        return {
            "precision": precision.tolist(),
            "score": score.tolist(),
            "count": likelihood.scenes,
        }

    shapes = np.hstack([knots, scenes.shapes(basis)[:, RADIAL_TRENDS:]])
    evidence: dict[str, Any] = {
        "camera": pooled.camera,
        "lit_radius": lit_radius,
        "dark_range": list(map(float, pooled.dark_range)),
    }
    evidence |= {"scenes": document(pooled.of_scenes, shapes)}
    return evidence | (document(pooled.overlaps, knots) if pooled.overlaps else {})


def fit_lens(known: Sequence[Known], recipe: Recipe) -> list[Profile]:
    """Each group's profile. One with no evidence keeps its own, as does a lens's only group."""
    members = [each for each in known if each.evidence]
    fitted = {}
    if len(members) > 1:
        fitted = dict(zip(members, _fit(members, members, recipe), strict=True))
    return [fitted.get(each, each.profile) for each in known]


def combine(
    known: Sequence[Known], wanted: Sequence[tuple[float, float]] = ()
) -> dict[tuple[float, float], Profile]:
    """One lens's profile at each focal length and aperture that is known or `wanted`.

    Levels, tone curve and colour are those of the setting's largest group, or else of the lens's.
    """
    members = [each for each in known if each.evidence]
    by_setting = defaultdict(list)
    for each in sorted(known, key=lambda each: (bool(each.evidence), each.profile.image_count)):
        by_setting[each.focal_length, each.aperture].append(each)
    profiles = {setting: groups[-1].profile for setting, groups in by_setting.items()}
    due = {}
    for setting, groups in by_setting.items():
        if groups[-1].evidence and len(members) > 1:
            count = sum(each.weight * each.profile.image_count for each in groups if each.evidence)
            due[setting] = _like(groups[-1], setting, round(count))
    if members:
        best = max(members, key=lambda each: each.profile.image_count)
        due |= {setting: _like(best, setting, 0) for setting in wanted if setting not in profiles}
    if due:
        profiles.update(zip(due, _fit(members, list(due.values()), Recipe()), strict=True))
    return profiles


def _like(group: Known, setting: tuple[float, float], image_count: int) -> Known:
    profile = replace(group.profile, image_count=image_count)
    return replace(group, profile=profile, focal_length=setting[0], aperture=setting[1])


def _fit(members: Sequence[Known], wanted: Sequence[Known], recipe: Recipe) -> list[Profile]:
    """The profile of each of `wanted`, from the evidence of `members`."""
    keys = sorted({_key(each) for each in [*members, *wanted]})
    index = {key: at for at, key in enumerate(keys)}
    places = place(*np.array([key[:2] for key in keys], float).T)
    surface = fit_surface(places, _observations(members, index), may_be_none=recipe.cautious)
    ranked = sorted(members, key=lambda each: each.profile.image_count)
    best = {each.body: each.profile for each in ranked}

    profiles = []
    for each in wanted:
        own, at = each.profile, index[_key(each)]
        centred_as = own if own.image_count >= FEWEST_FOR_CENTRE else best[each.body]
        losses = tuple((surface.weights @ surface.means[:, at]).tolist())
        shading = Radial("spline", losses, centred_as.vignetting.geometry)
        fit = RadialFit(surface.weights, surface.means[:, at], surface.covariances[:, at], shading)
        posterior = Posterior.of_radial(fit, own.vignetting.aspect)
        profile = decide(own, posterior, recipe, each.evidence.get("lit_radius", 1.0))
        profiles.append(widened(profile, *each.evidence.get("dark_range", (0.0, 0.0))))
    return profiles


def _key(group: Known) -> tuple[float, float, str]:
    return group.focal_length, group.aperture, group.body


def _observations(members: Sequence[Known], index: dict[Any, int]) -> Observations:
    archives = sorted({each.archive for each in members if "scenes" in each.evidence})
    none = np.zeros((KNOTS, len(archives), RADIAL_TRENDS))
    rows: list[tuple[Any, ...]] = []
    for number, archive in enumerate(archives):
        groups = [each for each in members if each.archive == archive and "scenes" in each.evidence]
        parts = [_weighted(each.evidence["scenes"], each.weight) for each in groups]
        precisions, scores, counts = map(np.array, zip(*parts, strict=True))
        camera = any(each.evidence["camera"] for each in groups)
        spreads, lopsided = _shared(precisions, scores, camera=camera)
        scores = scores[:, :KNOTS] - precisions[:, :KNOTS, KNOTS:] @ lopsided
        effect = none.copy()
        effect[:, number] = scenes.round_shapes() * spreads
        rows += zip(
            groups,
            precisions[:, :KNOTS, :KNOTS],
            scores,
            counts,
            [effect] * len(groups),
            strict=True,
        )
    rows += [(e, *_weighted(e.evidence, e.weight), none) for e in members if "score" in e.evidence]
    all_groups, all_precisions, all_scores, all_counts, effects = zip(*rows, strict=True)
    return Observations(
        np.array([index[_key(each)] for each in all_groups]),
        np.array(all_precisions),
        np.array(all_scores),
        np.reshape(effects, (len(rows), KNOTS, none[0].size)),
        np.array(all_counts),
    )


def _weighted(document: dict[str, Any], weight: float) -> tuple[Floats, Floats, float]:
    precision, score = (weight * np.array(document[part]) for part in ("precision", "score"))
    return precision, score, document.get("count", 1.0)


def _shared(precisions: Floats, scores: Floats, *, camera: bool) -> tuple[Floats, Floats]:
    """For one archive: the spreads of its scenes' round shapes, and the amounts of the others."""
    mean, covariance = prior_for("auto").moments()
    own, cross = precisions[:, :KNOTS, :KNOTS], precisions[:, KNOTS:, :KNOTS]
    gain = cross @ np.linalg.solve(np.eye(KNOTS) + covariance @ own, covariance[None])
    left = scores - precisions[:, :, :KNOTS] @ mean
    precision = np.sum(precisions[:, KNOTS:, KNOTS:] - gain @ cross.mT, axis=0)
    score = np.sum(left[:, KNOTS:] - np.einsum("gsk,gk->gs", gain, left[:, :KNOTS]), axis=0)
    # Under a microscope those shapes are the illumination's, and tell nothing of the scenes.
    padded = [camera * np.pad(each, (RADIAL_TRENDS, 0)) for each in (precision, score)]
    spreads = scenes.posterior_spreads(padded[0], padded[1], scenes.fitted_spreads(), camera=camera)
    room = spreads[RADIAL_TRENDS:] if camera else scenes.lopsided_spreads()
    return spreads[:RADIAL_TRENDS], np.linalg.solve(precision + np.diag(room**-2), score)
