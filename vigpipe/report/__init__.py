"""The HTML page: one file that needs no network, and whose bytes depend on the results alone."""

from vigpipe.report.page import render

__all__ = ["render"]
