"""Choose what the page shows, so that its size and cost are bounded for any archive."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from vigpipe.optics.profile import Profile, Vignetting
from vigpipe.report import charts
from vigpipe.report.drawing import Chart
from vigpipe.report.maps import Maps, draw_maps
from vigpipe.report.pairs import Pair, draw_pairs
from vigpipe.report.samples import Correction, load_examples
from vigpipe.report.seam import draw_seam
from vigpipe.report.verdicts import Review, Verdict
from vigpipe.state.lenses import by_lens
from vigpipe.state.summary import GroupResult
from vigpipe.state.workspace import Workspace

MOST_LISTED, MOST_CHARTED, MOST_LENSES = 600, 150, 100
MOST_DOUBTFUL_PICTURED, MOST_SOUND_PICTURED = 48, 6
MOST_IN_FULL = 8
"""Pictures are most of the page's bytes and time. Beyond these, they are small and have no seam."""
FEW_GROUPS = 3
"""So few start open, and have two examples each."""


@dataclass(frozen=True)
class Pictures:
    maps: Maps | None = None
    pairs: list[Pair] = field(default_factory=list)
    seam: Pair | None = None


@dataclass(frozen=True)
class Row:
    review: Review
    charts: list[Chart]
    pictures: Pictures


@dataclass(frozen=True)
class LensSection:
    title: str
    image_count: int
    numbers: list[int]
    """Of its groups."""
    charts: list[Chart]


@dataclass(frozen=True)
class PageContents:
    rows: list[Row]
    """The most urgent first."""
    left_out: list[GroupResult]
    verdicts: Counter[Verdict]
    lenses: list[LensSection]
    lenses_left_out: int

    @property
    def doubtful_count(self) -> int:
        return sum(count for verdict, count in self.verdicts.items() if verdict.is_doubtful)

    @property
    def starts_open(self) -> bool:
        return len(self.rows) <= FEW_GROUPS


def choose_contents(
    results: Sequence[GroupResult], workspace: Workspace, max_gain: float
) -> PageContents:
    reviews = sorted(map(Review.of, results), key=lambda each: each.urgency)
    listed, examples = reviews[:MOST_LISTED], 2 if len(reviews) <= FEW_GROUPS else 1
    doubtful = [each for each in listed if each.verdict.is_doubtful and each.result.group.sample]
    sound = [each for each in listed if each.verdict is Verdict.OK]
    chosen = [*doubtful[:MOST_DOUBTFUL_PICTURED], *sound[:MOST_SOUND_PICTURED]]
    pictures = {
        each: _pictures(each.result, workspace, max_gain, examples, in_full=at < MOST_IN_FULL)
        for at, each in enumerate(chosen)
    }
    rows = [
        Row(
            each,
            _charts(each.result, each in pictures) if at < MOST_CHARTED or each in pictures else [],
            pictures.get(each, Pictures()),
        )
        for at, each in enumerate(listed)
    ]
    lenses = by_lens((each for each in results if each.profile), lambda e: e.group.stored_key)
    lenses.sort(key=lambda lens: -sum(each.group.count for each in lens))
    return PageContents(
        rows,
        [each.result for each in reviews[MOST_LISTED:]],
        Counter(each.verdict for each in reviews),
        list(map(_lens, lenses[:MOST_LENSES])),
        len(lenses[MOST_LENSES:]),
    )


def _lens(groups: list[GroupResult]) -> LensSection:
    largest = max(groups, key=lambda each: each.group.count)
    return LensSection(
        largest.group.lens_title,
        sum(each.group.count for each in groups),
        sorted(each.group.number for each in groups),
        charts.by_setting(groups) or [charts.by_group(groups)],
    )


def _charts(result: GroupResult, with_tone_curve: bool) -> list[Chart]:
    if not (profile := result.profile):
        return []
    drawn = [charts.by_radius(result, profile), *charts.by_image(result, profile)]
    return [*drawn, *charts.by_level(profile)] if with_tone_curve and profile.strength else drawn


def _pictures(
    result: GroupResult, workspace: Workspace, max_gain: float, count: int, *, in_full: bool
) -> Pictures:
    key, samples = result.group.key, load_examples(result, workspace)
    profile = result.profile or Profile(
        method="", transfer=key.transfer, strength=0.0, vignetting=Vignetting(aspect=key.aspect)
    )
    correction = Correction(result.group, profile, max_gain, is_small=not in_full)
    seam = draw_seam(result, correction, workspace) if profile.strength and in_full else None
    return Pictures(draw_maps(samples, correction), draw_pairs(samples, correction, count), seam)
