"""A run, and a module for each of its stages. Start at `run.py`."""
