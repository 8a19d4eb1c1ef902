"""Which warnings a group gets, and how a run lists them."""

from dataclasses import replace

from vigpipe.state.summary import GroupSummary, Summary

THIN = GroupSummary(0, "Zoom", 1, interval=(0.4, 1.2), model="spline", origin="estimated")


def test_a_warning_that_groups_share_is_given_once():
    groups = [THIN, replace(THIN, number=1, count=2), replace(THIN, number=2, count=50, outliers=3)]
    shared, own = Summary("none", {}, groups).warnings()
    assert shared.startswith("Groups 0, 1: The corner loss is uncertain.")
    assert own.startswith("Group 2: 3 images disagreed")


def test_a_given_profile_brings_no_advice_to_give_one():
    assert not list(replace(THIN, origin="catalogue: lenses@1").warnings())


def test_images_cannot_disagree_with_a_group_that_is_not_corrected():
    assert not list(replace(THIN, count=50, outliers=23, model="").warnings())
