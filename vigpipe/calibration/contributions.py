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
from vigpipe.optics.tone import ToneCurve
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
    """Equal for contributions that came from one run, or that share images. It is zero until
    a library holds it."""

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


def merged(
    held: Sequence[Contribution], offered: Sequence[Contribution], *, is_current: bool = True
) -> list[Contribution]:
    """With one run's contributions, less those that add nothing or that these make obsolete.

    `is_current` is false if they come by way of another library, where they may have grown stale.
    """
    is_offered, dropped, linked = set(offered), set[Contribution](), set[int]()
    out, images = offered[0].out, {image for each in offered for image in each.sample}
    for setting in (each for lens in by_setting([*held, *offered]) for each in lens):
        new = [each for each in setting if each in is_offered]
        kept = []
        for old in (each for each in setting if each not in is_offered):
            sharing = [each for each in new if old.shared_with(each).any()]
            if sharing:
                linked.add(old.archive)
            is_rerun = is_current and old.out == out
            # Its images have since been put under another lens or setting.
            is_regrouped = is_rerun and not new and images.issuperset(old.sample)
            is_upgraded = is_rerun and new and new[0].is_perceptual and not old.is_perceptual
            is_redone = is_current and any(_redoes(each, old) for each in sharing)
            is_covered = old.lies_within(sharing) and not any(e.lies_within([old]) for e in sharing)
            if is_regrouped or is_upgraded or is_redone or is_covered:
                dropped.add(old)
            else:
                kept.append(old)
        dropped.update(each for each in new if each.lies_within(kept))

    archive = min(linked, default=1 + max((each.archive for each in held), default=0))
    return [
        replace(each, archive=archive)
        if each in is_offered or (each.archive in linked and each.archive != archive)
        else each
        for each in (*held, *offered)
        if each not in dropped
    ]


def _redoes(new: Contribution, old: Contribution) -> bool:
    """Whether, of two that share images, the new one is a later account of the same archive."""
    has_same_images = new.lies_within([old]) and old.lies_within([new])
    if new.out != old.out:
        ours, theirs = (each.profile.vignetting.corner_stops for each in (old, new))
        return has_same_images and abs(ours - theirs) > SAME_STOPS
    if has_same_images and new.image_count == old.image_count:
        return (new.evidence, new.profile) != (old.evidence, old.profile)
    # A grown OUT draws another sample, and a pruned one has had images taken out on purpose.
    has_grown = new.image_count > max(old.image_count, len(new.sample))
    return has_grown or new.lies_within([old])


def weights(setting: Sequence[Contribution]) -> list[float]:
    """The share of each that is its own. An image in n of them gives 1/n to each."""
    holders = {each: np.ones(len(each.sample)) for each in setting}
    for one, other in combinations(setting, 2):
        if one.archive == other.archive:
            holders[one] += one.shared_with(other)
            holders[other] += other.shared_with(one)
    return [float(np.mean(1 / holders[each])) for each in setting]


def shared_tone(contributions: Sequence[Contribution]) -> ToneCurve | None:
    """The mean of one camera's tone curves, if most of its images were found to have one."""
    curves = [
        (tone, each.profile.image_count)
        for each in contributions
        if (tone := each.profile.vignetting.tone)
    ]
    counts = [count for _, count in curves]
    if 2 * sum(counts) <= sum(each.profile.image_count for each in contributions):
        return None
    *log_slopes, contrast = np.average(
        [[*tone.log_slopes, tone.contrast] for tone, _ in curves], axis=0, weights=counts
    )
    return ToneCurve(tuple(log_slopes), contrast)
