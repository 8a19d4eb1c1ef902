"""What each run has given a library, and how every image in it comes to count once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from vigpipe.features import hashing
from vigpipe.optics.arrays import Mask
from vigpipe.optics.profile import Profile
from vigpipe.state.groups import GroupKey
from vigpipe.state.lenses import by_lens

SAME_STOPS = 0.02
"""Estimates from the same images that are this close are the same evidence."""


@dataclass(frozen=True, eq=False)
class Contribution:
    """One group of one run."""

    key: GroupKey
    description: dict[str, Any]
    """Its names, frame size and the like, as the catalogue has them."""
    profile: Profile
    evidence: dict[str, Any]
    sample: tuple[str, ...]
    """For each image that the evidence is from: its hash, a space, and when it was taken."""
    image_count: int
    out: str
    is_perceptual: bool = True
    """False for an older catalogue, whose images have only checksums of their measurements."""
    archive: int = 0
    """Equal for contributions that came from one run, or that share images."""

    @property
    def setting(self) -> tuple[float, float]:
        return self.key.focal_length, self.key.aperture

    def shared_with(self, other: "Contribution") -> Mask:
        """Which images of this sample are in the other's too."""
        (hashes, times), (other_hashes, other_times) = self._arrays, other._arrays
        same_time = times[:, None] == other_times
        is_timed = (times != "")[:, None] & (other_times != "")
        if self.is_perceptual != other.is_perceptual:
            return (same_time & is_timed).any(axis=1)
        bits_apart = (hashes.shape[1] - hashes @ other_hashes.T) / 2
        return ((bits_apart <= hashing.SAME_BITS) & (same_time | ~is_timed)).any(axis=1)

    def lies_within(self, others: Sequence["Contribution"]) -> bool:
        return bool(others) and bool(np.any(list(map(self.shared_with, others)), axis=0).all())

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Each image's bits as ±1, and its time."""
        hashes, _, times = zip(*(each.partition(" ") for each in self.sample), strict=True)
        bits = np.unpackbits(np.frombuffer(bytes.fromhex("".join(hashes)), np.uint8))
        return bits.reshape(len(hashes), -1) * np.float32(2) - 1, np.array(times)


def by_setting(contributions: Sequence[Contribution]) -> list[list[list[Contribution]]]:
    """For each lens, for each of its settings, the contributions to it."""
    lenses = []
    for lens in by_lens(contributions, lambda each: each.key):
        settings = defaultdict(list)
        for each in lens:
            settings[each.setting].append(each)
        lenses.append([settings[setting] for setting in sorted(settings)])
    return lenses


def merged(held: Sequence[Contribution], offered: Sequence[Contribution]) -> list[Contribution]:
    """With one run's contributions, less those that add nothing or that these make obsolete."""
    is_new, dropped, linked = set(offered), set[Contribution](), set[int]()
    for setting in (each for lens in by_setting([*held, *offered]) for each in lens):
        new = [each for each in setting if each in is_new]
        old = [each for each in setting if each not in is_new]
        linked |= {each.archive for each in old if any(each.shared_with(n).any() for n in new)}
        kept = [each for each in old if not _is_obsolete(each, new)]
        dropped |= {*old} - {*kept} | {each for each in new if each.lies_within(kept)}
        is_new |= {each for each in old if new}  # so that they are not taken for regrouped

    # A run that has since put its images under another lens or setting has the last word.
    out, images = offered[0].out, {image for each in offered for image in each.sample}
    for each in held:
        if each not in is_new and each.out == out and images.issuperset(each.sample):
            dropped.add(each)

    archive = min(linked, default=1 + max((each.archive for each in held), default=0))
    return [
        replace(each, archive=archive)
        if each.archive != archive and (each.archive in linked or each in offered)
        else each
        for each in (*held, *offered)
        if each not in dropped
    ]


def _is_obsolete(old: Contribution, new: Sequence[Contribution]) -> bool:
    sharing = [each for each in new if old.shared_with(each).any()]
    reruns = [each for each in new if each.out == old.out]
    if not old.is_perceptual and any(each.is_perceptual for each in reruns):
        return True  # its OUT was brought up to date by a later vigpipe
    for rerun in set(reruns).intersection(sharing):
        # A grown OUT draws another sample, and a pruned one has had images taken out on purpose.
        has_grown = rerun.image_count > max(old.image_count, len(rerun.sample))
        is_pruned = rerun.image_count < old.image_count and rerun.lies_within([old])
        if has_grown or is_pruned:
            return True
    return old.lies_within(sharing) and not any(_is_same(old, each) for each in sharing)


def _is_same(old: Contribution, new: Contribution) -> bool:
    """Whether, from the same images, it says nothing else."""
    if not new.lies_within([old]):
        return False
    if new.out == old.out:
        return (new.evidence, new.profile) == (old.evidence, old.profile)
    ours, theirs = (each.profile.vignetting.corner_stops for each in (old, new))
    return abs(ours - theirs) < SAME_STOPS


def weights(setting: Sequence[Contribution]) -> list[float]:
    """The share of each that is its own. An image in n of them gives 1/n to each."""
    holders = {each: np.ones(len(each.sample)) for each in setting}
    for one, other in combinations(setting, 2):
        if one.archive == other.archive:
            holders[one] += one.shared_with(other)
            holders[other] += other.shared_with(one)
    return [float(np.mean(1 / holders[each])) for each in setting]
