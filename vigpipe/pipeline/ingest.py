"""Ingest: a run that decodes a folder into a Zarr store, and corrects nothing."""

from vigpipe.config import Config
from vigpipe.pipeline.correct import Treatment
from vigpipe.pipeline.due import notice_lost_outputs
from vigpipe.pipeline.job import Progress, open_job
from vigpipe.pipeline.scan import count_entries, scan
from vigpipe.pipeline.summary import Summary
from vigpipe.pipeline.write import write_outputs


def ingest(source: str, store: str, config: Config, progress: Progress | None = None) -> Summary:
    config = config.model_copy(update={"write": "zarr", "metadata": None})
    with open_job(source, store, config, progress, purpose="ingest") as job:
        for work in scan(job):
            job.do(work)
        notice_lost_outputs(job)
        for work in write_outputs(job, lambda record: (Treatment(),) * len(record.frames)):
            job.do(work)
        job.ledger.save()
        return count_entries(job, "ingested")
