"""A run: scan, measure, fit, write, commit.

`Run.stages` yields each stage's work for the caller to carry out, which is all that differs
between a direct run and a Prefect flow.
"""

import hashlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from vigpipe import __version__
from vigpipe.config import Config
from vigpipe.execution.work import Stages
from vigpipe.pipeline.due import is_due, notice_lost_outputs
from vigpipe.pipeline.job import Job, Progress, open_job, read_file
from vigpipe.pipeline.scan import scan
from vigpipe.pipeline.summary import Summary
from vigpipe.state.catalogue import NAME, find_catalogue, settle
from vigpipe.state.workspace import digest
from vigpipe.storage import open_store

if TYPE_CHECKING:
    from vigpipe.pipeline.fit import Fit
    from vigpipe.pipeline.given import Given
    from vigpipe.pipeline.grouping import GroupKey

REPORT = "report.html"
_FINISHED = "finished.json"
"""Present only while OUT is exactly as a finished run left it."""
PREVIEWS = 3


class Run:
    summary: Summary
    """Set once `stages` is exhausted."""

    def __init__(self, job: Job, given: "Given | None") -> None:
        self.job, self._given = job, given
        self._all_measured = False

    def stages(self) -> Stages:
        """Close the iterator if it is not exhausted."""
        job, inputs = self.job, _inputs(self.job)
        done: dict[str, int] = {}
        settle(job.workspace.out)
        yield from _counted(scan(job), done)
        notice_lost_outputs(job)
        finished = job.workspace.read(_FINISHED)
        is_whole = all(map(job.workspace.out.stat, (REPORT, f"{NAME}/zarr.json")))
        if finished and finished["inputs"] == inputs and is_whole and not job.ledger.changed:
            if job.sink:
                job.sink.finish(job.items)  # a Zarr source's other variables may have changed
            self.summary = Summary.from_document(finished["summary"])
        else:
            job.workspace.records.delete(_FINISHED)
            yield from _counted(self._update(), done)
            if self._all_measured and not any(is_due(record, job.kind) for record in job.ledger):
                finished = {"inputs": inputs, "summary": self.summary.to_document()}
                job.workspace.write(_FINISHED, finished, durable=True)
        self.summary = replace(self.summary, done=done)

    def directly(self) -> Summary:
        with closing(self.stages()) as stages:
            for work in stages:
                self.job.do(work)
        return self.summary

    def _update(self) -> Stages:
        # Imported here, since the numerics take longer to load than a rerun with nothing new may.
        from vigpipe.pipeline.assign import assign_profiles
        from vigpipe.pipeline.commit import write_catalogue
        from vigpipe.pipeline.grouping import grouper_for
        from vigpipe.pipeline.groups import find_groups
        from vigpipe.pipeline.measure import measure_samples
        from vigpipe.pipeline.write import by_profile, write_outputs
        from vigpipe.report import render
        from vigpipe.state import statistics

        job, workspace = self.job, self.job.workspace
        fits: dict[GroupKey, Fit] = {}
        grouper, notes = grouper_for(job)
        groups = find_groups(job, grouper, PREVIEWS if self._given else job.config.sample)
        yield from measure_samples(job, grouper, groups.values())
        yield from assign_profiles(job, groups.values(), self._given, fits)
        yield from write_outputs(job, partial(by_profile, workspace, grouper, fits))
        self.summary, findings = write_catalogue(job, grouper, groups, fits, notes)
        workspace.out.write(
            REPORT, render(self.summary, findings, workspace, job.config.max_gain).encode()
        )
        job.ledger.save()
        kept = {each.statistics for group in groups.values() for each in group.sample}
        workspace.keep_only(statistics.FOLDER, kept)
        # An image that the store withheld is missing from its fit, so the next run must try again.
        self._all_measured = kept <= set(workspace.records.names(statistics.FOLDER))


@contextmanager
def open_run(
    source: str, out: str, config: Config, progress: Progress | None = None
) -> Iterator[Run]:
    given = None
    if config.profiles:
        from vigpipe.pipeline.given import open_given

        given = open_given(config)
    with open_job(source, out, config, progress) as job:
        yield Run(job, given)


def _inputs(job: Job) -> str:
    """A digest of all that a run depends on beside the images."""
    profiles = b""
    if location := job.config.profiles:
        place = open_store(location)
        found = find_catalogue(place) if place.exists() and place.names() else None
        profiles = found[1] if found else read_file(location)
    table = job.table and job.table.digest
    return digest(
        __version__, job.config.settings, job.kind, table, hashlib.sha256(profiles).hexdigest()
    )


def _counted(stages: Stages, done: dict[str, int]) -> Stages:
    with closing(stages):
        for work in stages:
            if work.total:
                done[work.name] = work.total
                yield work
