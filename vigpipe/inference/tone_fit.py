"""One camera's tone curve, from all of its groups, with no curve at all among the hypotheses."""

from collections.abc import Sequence
from math import log

import numpy as np

from vigpipe.inference.evidence.tone import (
    TonedImage,
    ToneLikelihood,
    tone_from_gradients,
    tone_from_overlaps,
)
from vigpipe.inference.sample import Sample
from vigpipe.inference.tones import likeliest_curve, tone_prior, typical_curve
from vigpipe.optics.arrays import Floats
from vigpipe.optics.tone import ToneCurve
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.runtime.parallel import parallel_map

MOST_IMAGES, MOST_GROUPS = 60, 12
"""More add little: the prior then limits the curve. By trial on real cameras' curves."""
LEAST_SHARE = 0.15
"""Of a scene. Many views of one place say little by their gradients, and much by their overlaps."""
ROUNDS, SHAPE_ROUNDS, OVER_RELAXATION = 6, 2, 0.5
"""The first rounds find the fall-off alone. By trial."""
HOPELESS = -6.0
"""Log odds that end the search. In trials no real curve fell below −4 on the way."""
TAGGED_ODDS, UNTAGGED_ODDS = 10.0, 1 / 3
"""Of a curve against none. Every camera has one, but scans and renders need not. By judgement."""


class _Evidence:
    """One group's part, and the fall-off that it has been found to have so far."""

    def __init__(self, sample: Sample, most_images: int) -> None:
        cells = list(sample.usable.values())
        chosen = np.argsort(-sample.shares, kind="stable")[:most_images]
        self.points, self.basis = sample.points(), sample.basis
        self.shares = sample.shares[chosen]
        if self.points:
            chosen = chosen[self.shares >= LEAST_SHARE]
            self.shares = sample.shares[chosen]
        self.images = parallel_map(lambda index: TonedImage.of(cells[index], self.basis), chosen)
        self.amounts: Floats | None = None

    def around(self, tone: ToneCurve) -> ToneLikelihood:
        """Overlaps where there are more of them than scenes, since no scene can bias those."""
        if self.points and len(self.points.frames) >= self.shares.sum():
            return tone_from_overlaps(self.points, self.basis, tone, self.amounts)
        return tone_from_gradients(self.images, self.shares, self.basis, tone, self.amounts)

    def step_to(self, amounts: Floats) -> None:
        last = amounts if self.amounts is None else self.amounts
        self.amounts = amounts + OVER_RELAXATION * (amounts - last)


def fit_tone(samples: Sequence[Sample]) -> ToneCurve | None:
    """By Gauss-Newton steps under `tone_prior`. None if plain light is likelier."""
    samples = sorted(
        (each for each in samples if each.is_picture and each.usable),
        key=lambda each: -len(each.usable),
    )[:MOST_GROUPS]
    tagged, count = any(each.tagged_camera for each in samples), sum(len(s.usable) for s in samples)
    if count < 2:
        return typical_curve() if tagged else None
    groups = [_Evidence(each, -(-MOST_IMAGES * len(each.usable) // count)) for each in samples]

    prior = tone_prior()
    prior_precision, slopes = np.linalg.inv(prior.covariance), prior.mean / 2
    for turn in range(ROUNDS):
        check_for_stop()
        parts = [group.around(ToneCurve(tuple(slopes))) for group in groups]
        marginals = [part.of_slopes() for part in parts]
        total = ToneLikelihood(
            np.sum([each.precision for each in marginals], axis=0),
            np.sum([each.score for each in marginals], axis=0),
        )
        change: Floats = np.zeros_like(slopes)
        if turn >= SHAPE_ROUNDS:
            pull = total.score + prior_precision @ (prior.mean - slopes)
            change = np.linalg.solve(total.precision + prior_precision, pull)
        for group, part in zip(groups, parts, strict=True):
            group.step_to(part.shapes_given(change))
        log_odds = _log_bayes_factor(total, slopes) + log(TAGGED_ODDS if tagged else UNTAGGED_ODDS)
        if turn >= SHAPE_ROUNDS and log_odds < HOPELESS:
            return None
        slopes = slopes + change * (1 + OVER_RELAXATION * (turn < ROUNDS - 1))
    return likeliest_curve(slopes) if log_odds > 0 else None


def _log_bayes_factor(likelihood: ToneLikelihood, slopes: Floats) -> float:
    """A camera's curve against none, for a likelihood that was linearised at `slopes`."""
    prior, precision, score = tone_prior(), likelihood.precision, likelihood.score

    def at(change: Floats) -> float:
        return float(score @ change - change @ precision @ change / 2)

    pull = score - precision @ (prior.mean - slopes)
    system = np.eye(len(slopes)) + prior.covariance @ precision
    gained = pull @ np.linalg.solve(system, prior.covariance @ pull) - np.linalg.slogdet(system)[1]
    return at(prior.mean - slopes) + gained / 2 - at(-slopes)
