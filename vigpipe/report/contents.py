"""Choose what the page shows, so that its size and cost are bounded for any archive."""

from collections.abc import Sequence
from dataclasses import dataclass

from vigpipe.report import charts
from vigpipe.report.drawing import Chart
from vigpipe.report.maps import Maps, draw_maps
from vigpipe.report.pairs import Pair, draw_pairs
from vigpipe.report.samples import Correction, load_examples
from vigpipe.report.seam import draw_seam
from vigpipe.state.lenses import by_lens
from vigpipe.state.summary import GroupResult
from vigpipe.state.workspace import Workspace

MOST_DETAILED = 12
MOST_LISTED = 300


@dataclass(frozen=True)
class Detail:
    result: GroupResult
    setting: str
    """What sets the group apart from its lens's others."""
    charts: list[Chart]
    maps: Maps | None
    pairs: list[Pair]
    seam: Pair | None = None


@dataclass(frozen=True)
class Lens:
    title: str
    image_count: int
    group_count: int
    charts: list[Chart]
    details: list[Detail]


@dataclass(frozen=True)
class Contents:
    lenses: list[Lens]
    listed: list[GroupResult]
    """The groups that get only a row of a table."""
    left_out: list[GroupResult]

    @property
    def detailed(self) -> list[GroupResult]:
        return [detail.result for lens in self.lenses for detail in lens.details]


def choose_contents(
    results: Sequence[GroupResult], workspace: Workspace, max_gain: float
) -> Contents:
    by_size = sorted(results, key=lambda each: (-each.group.count, each.group.number))
    drawable = [each for each in by_size if _is_corrected(each) or each.seen]
    chosen = set(sorted(drawable, key=lambda each: not _is_corrected(each))[:MOST_DETAILED])
    result_of, lenses = {each.group: each for each in results}, []
    for groups in by_lens(result_of, lambda group: group.stored_key):
        members = [result_of[group] for group in sorted(groups, key=lambda each: each.number)]
        if details := [_detail(each, workspace, max_gain) for each in members if each in chosen]:
            count = sum(group.count for group in groups)
            title = details[0].result.group.lens_title
            lenses.append(Lens(title, count, len(groups), charts.by_setting(members), details))
    lenses.sort(key=lambda lens: -lens.image_count)
    others = [each for each in by_size if each not in chosen]
    return Contents(lenses, others[:MOST_LISTED], others[MOST_LISTED:])


def _is_corrected(result: GroupResult) -> bool:
    return bool(result.profile and result.profile.strength)


def _detail(result: GroupResult, workspace: Workspace, max_gain: float) -> Detail:
    group, profile = result.group, result.profile
    setting = group.title.removeprefix(group.lens_title).removeprefix(", ")
    if profile is None:
        return Detail(result, setting, [], None, [])
    drawn = [charts.by_radius(result, profile), *charts.by_image(result, profile)]
    if not profile.strength:
        return Detail(result, setting, drawn, None, [])
    drawn += charts.by_level(profile)
    samples, correction = load_examples(result, workspace), Correction(group, profile, max_gain)
    maps, pairs = draw_maps(samples, correction), draw_pairs(samples, correction)
    return Detail(result, setting, drawn, maps, pairs, draw_seam(result, correction, workspace))
