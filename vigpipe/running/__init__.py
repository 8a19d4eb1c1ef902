"""Whole jobs, made of the stages: a run, a dry run, an ingest and an export, and their results."""
