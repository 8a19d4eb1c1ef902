"""Choose which frames of a sample to try against each other, at a fixed cost for each frame."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np

from vigpipe.features.overlap.points import Overlap, find_overlap
from vigpipe.features.overlap.view import View
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.runtime.parallel import parallel_map

Pair: TypeAlias = tuple[int, int]
"""Two frames' places in the sample, the earlier one first."""

ENOUGH = 100
"""Matching pairs. With more, the surfaces limit a fit, and not the noise."""
BARELY = 0.75
"""Frames that share more have barely moved."""
VOTED = 3
"""The partners that each frame gets by the vote of descriptors."""
WORD_BYTES, COMMON_WORD = 3, 8
"""A word is a part of a descriptor. One that more features share than this is no clue."""
CLEAR_VOTES = 3.0
"""Standard deviations above the votes that two frames get by chance."""
PROBES = 4
"""Tiles that are tried against all others, to find where the next row of a mosaic begins."""
NARROW, SAME_STEP, REPEATS = 0.25, 0.03, 3
"""A strip under this share of a tile needs its step, to within this of half a tile, so often."""
MOST_TRIES = 12
"""For each frame."""


def match_frames(
    views: Sequence[View], *, tiles: bool, known: Mapping[Pair, Overlap] | None = None
) -> dict[Pair, Overlap]:
    """Every pair that was tried, matching or not. Frames come in the order they were taken.

    `tiles` says that they may come from a stage. Pairs that are `known` are not tried again.
    """
    tried: dict[Pair, Overlap] = {}

    def attempt(pairs: Iterable[Pair], features: bool = True) -> list[Pair]:
        fresh = sorted({(a, b) for a, b in pairs if 0 <= a < b < len(views)} - set(tried))
        fresh = fresh[: MOST_TRIES * len(views) - len(tried)]

        def overlap_of(pair: Pair) -> Overlap:
            check_for_stop()
            first, second = (views[index] for index in pair)
            return (known or {}).get(pair) or find_overlap(
                first, second, tiles=tiles, features=features
            )

        tried.update(zip(fresh, parallel_map(overlap_of, fresh), strict=True))
        return [pair for pair in fresh if tried[pair].share]

    neighbours = attempt((index, index + 1) for index in range(len(views)))
    found, gap = neighbours, 2
    while found:  # a video's stills have moved enough only after many frames
        found = attempt(
            (a, a + gap) for a, b in found if tried[a, b].share > BARELY and a % gap == 0
        )
        gap *= 2
    surprise = _surprise(views)
    voted = _voted(surprise)
    attempt(voted[0])
    for more in voted[1:]:
        attempt(more[: _lacking(tried)])
    attempt(_in_two_steps(tried)[: _lacking(tried)])
    if sum(len(each.places) > 0 for each in tried.values()) > len(views) / 4:
        # Frames that lie far apart say most, and get the fewest votes.
        likeliest = sorted(combinations(range(len(views)), 2), key=lambda pair: -surprise[pair])
        attempt([pair for pair in likeliest if pair not in tried][: _lacking(tried)])
    steps = [
        a
        for (a, b), each in believable(tried).items()
        if b == a + 1 and each.shifted and len(each.places)
    ]
    if tiles and len(steps) > len(neighbours) / 2:
        probes = steps[:: -(-len(steps) // PROBES)]
        found = attempt(((a, b) for a in probes for b in range(len(views))), features=False)
        while found:  # a stage goes to and fro, or starts each row at one side
            beside = [(a + i, b + j) for a, b in found for i in (-1, 1) for j in (-1, 1)]
            found = attempt(beside, features=False)
    return tried


def believable(tried: Mapping[Pair, Overlap]) -> dict[Pair, Overlap]:
    """Two specks can match by chance in a narrow strip, but a stage repeats its steps."""
    found = {pair: each for pair, each in tried.items() if each.share}
    moves = np.abs([each.matrix[:2, 2] for each in found.values()])
    return {
        pair: each
        for (pair, each), move in zip(found.items(), moves, strict=True)
        if not each.shifted
        or each.share > NARROW
        or np.count_nonzero(np.abs(moves - move).max(axis=1) < SAME_STEP) >= REPEATS
    }


def _lacking(tried: Mapping[Pair, Overlap]) -> int:
    return max(ENOUGH - sum(bool(each.share) for each in tried.values()), 0)


def _in_two_steps(tried: Mapping[Pair, Overlap]) -> list[Pair]:
    """Untried pairs that both match a third frame, the likeliest first. They lie further apart."""
    partners = defaultdict(list)
    for (a, b), each in sorted(tried.items()):
        if len(each.places):
            partners[a].append((b, each.share))
            partners[b].append((a, each.share))
    shares = {
        (min(a, b), max(a, b)): one + other - 1
        for around in partners.values()
        for (a, one), (b, other) in combinations(around, 2)
    }
    likely = [pair for pair, share in shares.items() if share > 0 and pair not in tried]
    return sorted(likely, key=lambda pair: -shares[pair])


def _surprise(views: Sequence[View]) -> Floats:
    """(frame, frame): their votes, in standard deviations above chance. Zero for neighbours."""
    votes = _votes(views)
    chance = np.outer(votes.sum(axis=1), votes.sum(axis=0)) / max(votes.sum(), 1)
    surprise = (votes - chance) / np.sqrt(chance + 1)
    surprise[np.abs(np.subtract.outer(*[np.arange(len(views))] * 2)) <= 1] = 0
    return surprise


def _voted(surprise: Floats) -> list[list[Pair]]:
    """Every frame's best partner, then every frame's second best, and so on."""
    best = np.argsort(-surprise, axis=1, kind="stable")[:, :VOTED].T.tolist()
    return [
        [(min(a, b), max(a, b)) for a, b in enumerate(partners) if surprise[a, b] > CLEAR_VOTES]
        for partners in best
    ]


def _votes(views: Sequence[View]) -> Floats:
    """(frame, frame): the words that two frames share, found by sorting (Norouzi et al. 2012)."""
    descriptors = np.vstack([view.features[1] for view in views]).astype(np.int64)
    owners = np.repeat(np.arange(len(views)), [len(view.features[1]) for view in views])
    count = len(views)

    def of_word(start: int) -> Integers:
        words = descriptors[:, start : start + WORD_BYTES] @ 256 ** np.arange(WORD_BYTES)
        keys = np.sort(words * count + owners)
        words, frames = np.divmod(keys[np.diff(keys, prepend=-1) > 0], count)
        lengths = np.diff(np.flatnonzero(np.diff(words, prepend=-1)), append=len(words))
        is_clue = np.repeat((lengths > 1) & (lengths <= COMMON_WORD), lengths)
        words, frames = words[is_clue], frames[is_clue]
        pairs = [
            (frames[:-gap] * count + frames[gap:])[words[gap:] == words[:-gap]]
            for gap in range(1, COMMON_WORD)
        ]
        return np.bincount(np.concatenate(pairs), minlength=count**2).reshape(count, count)

    votes = np.sum(
        parallel_map(of_word, range(0, descriptors.shape[1] - WORD_BYTES + 1, 2)), axis=0
    )
    return (votes + votes.T).astype(float)
