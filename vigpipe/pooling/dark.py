"""Estimate the light that is added to every frame: a dark level, and uneven stray light.

A frame is I = V S + P. Fall-off V acts alike on bright and dim scenes S, while P counts for
more in dim ones, which is what tells them apart. Across a pair of cells of mean brightness Ī,

    Δstops = Δloss · (1 − P / Ī)                 if P is one level, and in general
    Δstops = Δloss − V / (Ī ln 2) · Δ(P / V).

A richer answer is taken only if it predicts frames that it was not fitted on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from vigpipe.estimators.gradient.cells import Cells
from vigpipe.estimators.gradient.noise import Pairs
from vigpipe.optics.arrays import Floats
from vigpipe.pooling.basis import Basis
from vigpipe.pooling.evidence import Evidence
from vigpipe.pooling.field import smooth_covariance
from vigpipe.pooling.foreground import foreground_evidence

FEWEST_IMAGES = 8
MOST_IMAGES = 64
ROUNDS = 4
LEVELS = np.linspace(0, 1, 41)
"""The dark levels that are tried, as shares of the dimmest background."""
CLEARLY_BETTER = 3.5
"""A t-statistic over held-out frames."""
WORTHWHILE = 0.01
"""The least share of the held-out loss that a richer answer must remove."""


@dataclass(frozen=True, eq=False)
class Dark:
    """In units of light, above the black level that the frames were measured with."""

    level: float = 0.0
    stray: Floats | None = None
    """Coefficients of what is added beyond the level. Its mean is zero."""

    def taken_from(self, cells: Cells, basis: Basis) -> Cells:
        stray = 0 if self.stray is None else basis.plane(cells.brightness.shape, self.stray)
        return cells.less(np.float32(self.level) + stray)


@dataclass(frozen=True, eq=False)
class _Frame:
    pairs: Pairs
    dimness: Floats
    """1 / Ī for each pair, with the dimmest background as the unit."""
    foreground: Evidence | None


@dataclass(frozen=True, eq=False)
class _Answer:
    loss: Floats
    level: float = 0.0
    ratio: Floats | None = None
    """Coefficients of P / V, up to a constant."""

    def misfit(self, frame: _Frame, basis: Basis) -> Floats:
        pairs = frame.pairs
        expected = basis.differences(pairs.layout, self.loss)
        if self.ratio is None:
            return pairs.difference - expected * (1 - np.float32(self.level) * frame.dimness)
        added = basis.differences(pairs.layout, self.ratio) * self.reach(frame, basis)
        return pairs.difference - expected - added

    def reach(self, frame: _Frame, basis: Basis) -> Floats:
        """The stops that a pair gains for each unit of Δ(P / V)."""
        light = np.exp2(-basis.plane(frame.pairs.layout.shape, self.loss))
        return frame.pairs.layout.means(light) * frame.dimness / np.float32(-log(2))

    def cost(self, frame: _Frame, basis: Basis) -> float:
        cost = frame.pairs.loss(self.misfit(frame, basis))
        if seen := frame.foreground:
            cost += float(self.loss @ (seen.precision @ self.loss - 2 * seen.score))
        return cost


def estimate_dark(
    images: Sequence[Cells], pairs: Sequence[Pairs], basis: Basis, loss: Floats
) -> Dark:
    """`loss` is the fall-off as pooled with no dark level."""
    if len(images) < FEWEST_IMAGES:
        return Dark()
    unit = float(np.min([np.quantile(cells.brightness[cells.usable], 0.02) for cells in images]))
    frames = [
        _Frame(
            own,
            unit / np.maximum(own.layout.means(cells.brightness), np.float32(unit)),
            foreground_evidence(cells, basis),
        )
        for cells, own in zip(images[:MOST_IMAGES], pairs, strict=False)
    ]
    start, best, least = _Answer(loss), _plain, None
    for step in _plain, _with_level, _with_stray:
        answers = [_converge(step, frames[half::2], basis, start) for half in (1, 0)]
        costs = np.array([answers[n % 2].cost(frame, basis) for n, frame in enumerate(frames)])
        if least is None or _clearly_better(costs, least):
            best, least = step, costs
    answer = _converge(best, frames, basis, start) if best is not _plain else start
    if answer.ratio is None:
        return Dark(answer.level * unit)

    # Adding any multiple of V to P explains the frames equally well. Take the flattest P.
    light = np.exp2(-basis.to_values @ answer.loss)
    added = light * (basis.to_values @ answer.ratio)
    level = float(np.clip(np.polyfit(light, added, 1)[1], 0, 0.9))
    rest = added - (added.mean() - level) / light.mean() * light - level
    return Dark(level * unit, basis.to_coefficients @ rest * unit)


def _clearly_better(costs: Floats, rival: Floats) -> bool:
    gains = rival - costs
    sure = gains.mean() > CLEARLY_BETTER * gains.std() / np.sqrt(len(gains))
    return bool(sure and gains.sum() > WORTHWHILE * np.abs(rival).sum())


_Step = Callable[[list[tuple[_Frame, Floats]], Basis, _Answer], _Answer]


def _converge(step: _Step, frames: Sequence[_Frame], basis: Basis, answer: _Answer) -> _Answer:
    for _ in range(ROUNDS):
        weighted = [(frame, frame.pairs.weights(answer.misfit(frame, basis))) for frame in frames]
        answer = step(weighted, basis, answer)
    return answer


def _plain(weighted: list[tuple[_Frame, Floats]], basis: Basis, last: _Answer) -> _Answer:
    return _with_level(weighted, basis, last, LEVELS[:1])


def _with_level(
    weighted: list[tuple[_Frame, Floats]], basis: Basis, last: _Answer, levels: Floats = LEVELS
) -> _Answer:
    grams, scores = _sums(weighted, basis, lambda frame: frame.dimness)
    known, known_score = _known(weighted, basis)
    fits = []
    for level in levels:
        precision = grams[0] - 2 * level * grams[1] + level**2 * grams[2] + known
        score = scores[0] - level * scores[1] + known_score
        loss = np.linalg.solve(precision, score)
        fits.append((score @ loss, _Answer(loss, float(level))))
    return max(fits, key=lambda fit: fit[0])[1]


def _with_stray(weighted: list[tuple[_Frame, Floats]], basis: Basis, last: _Answer) -> _Answer:
    grams, scores = _sums(weighted, basis, lambda frame: last.reach(frame, basis))
    known, known_score = _known(weighted, basis)
    smooth = np.linalg.inv(smooth_covariance(basis, detail_stops=0.3, length=0.2))
    precision = np.block([[grams[0] + known, grams[1]], [grams[1], grams[2] + smooth]])
    loss, ratio = np.split(np.linalg.solve(precision, np.r_[scores[0] + known_score, scores[1]]), 2)
    return _Answer(loss - np.min(basis.to_values @ loss), ratio=ratio)


def _sums(
    weighted: list[tuple[_Frame, Floats]], basis: Basis, factor: Callable[[_Frame], Floats]
) -> tuple[Floats, Floats]:
    """Gram matrices under the weights times 1, f and f², and scores under the first two."""
    by_layout: dict = {}
    for frame, weights in weighted:
        once, difference = weights * factor(frame), frame.pairs.difference
        terms = np.array(
            [weights, once, once * factor(frame), weights * difference, once * difference]
        )
        by_layout[frame.pairs.layout] = by_layout.get(frame.pairs.layout, 0) + terms
    grams = [
        [basis.gram(layout, term) for term in terms[:3]] for layout, terms in by_layout.items()
    ]
    scores = [
        [basis.project(layout, term) for term in terms[3:]] for layout, terms in by_layout.items()
    ]
    return np.sum(grams, axis=0, dtype=float), np.sum(scores, axis=0)


def _known(weighted: list[tuple[_Frame, Floats]], basis: Basis) -> tuple[Floats, Floats]:
    """What no dark level changes: the prior, and how the foreground fades."""
    prior = np.linalg.inv(smooth_covariance(basis, detail_stops=0.1, length=0.25))
    seen = [frame.foreground for frame, _ in weighted if frame.foreground]
    total = sum(seen, Evidence(basis, prior, np.zeros(basis.size), 0))
    return total.precision, total.score
