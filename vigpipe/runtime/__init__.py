"""The process that vigpipe runs in: its threads, cancellation, cache folders and settings."""
