"""Keep the ledger true to the sink: give entries their places, and notice outputs that are lost."""

from dataclasses import replace

from vigpipe.execution.work import batched
from vigpipe.pipeline.job import Job
from vigpipe.state.records import Output, Record
from vigpipe.storage.scratch import scratch_database

RECORDS_A_JOURNAL = 1000


def plan_places(job: Job) -> None:
    if not job.sink:
        return
    # The plan is kept aside until it is whole, since the sink reads the ledger as it goes.
    with scratch_database("CREATE TABLE plan (path TEXT, place TEXT)") as table:
        table.executemany("INSERT INTO plan VALUES (?, ?)", job.sink.plan(job.items))
        for rows in batched(table.execute("SELECT * FROM plan"), RECORDS_A_JOURNAL):
            records = ((job.ledger.get(path), Output(place)) for path, place in rows)
            job.ledger.put(
                with_output(record, job.kind, output) for record, output in records if record
            )


def notice_lost_outputs(job: Job) -> None:
    """An output that is missing, or not of its recorded size, becomes due again."""
    if not job.sink:
        return
    with scratch_database(
        "CREATE TABLE held (place TEXT PRIMARY KEY, size INT) WITHOUT ROWID"
    ) as table:
        table.executemany("REPLACE INTO held VALUES (?, ?)", job.sink.sizes())

        def is_lost(record: Record) -> bool:
            output = record.output(job.kind)
            if record.removed or output.failure or not (output.size and output.basis):
                return False
            held = table.execute("SELECT size FROM held WHERE place = ?", (output.place,))
            return bool(held.fetchone() != (output.size,))

        for records in batched(filter(is_lost, job.ledger), RECORDS_A_JOURNAL):
            job.ledger.put(made_due(record, job.kind) for record in records)


def is_due(record: Record, kind: str) -> bool:
    return bool(record.frames) and not record.removed and not record.output(kind).basis


def made_due(record: Record, kind: str) -> Record:
    return with_output(record, kind, replace(record.output(kind), basis=""))


def with_output(record: Record, kind: str, output: Output) -> Record:
    return replace(record, outputs=record.outputs | {kind: output})
