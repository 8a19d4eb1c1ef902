"""A dry run: what a run would find, from headers alone. Nothing is written."""

from dataclasses import replace

from vigpipe.config import Config
from vigpipe.pipeline.grouping import grouper_for
from vigpipe.pipeline.groups import find_groups
from vigpipe.pipeline.job import Progress, open_job
from vigpipe.pipeline.scan import count_entries, scan
from vigpipe.pipeline.summary import GroupSummary, Summary


def survey(source: str, out: str, config: Config, progress: Progress | None = None) -> Summary:
    if config.profiles:
        from vigpipe.pipeline.given import open_given

        open_given(config)
    with open_job(source, out, config, progress, dry=True) as job:
        for work in scan(job):
            job.do(work)
        grouper, notes = grouper_for(job)
        groups = [
            GroupSummary(group.number, group.title, group.count, group.key.is_untagged)
            for group in find_groups(job, grouper, 1).values()
        ]
        return replace(count_entries(job, "found"), groups=groups, notes=notes)
