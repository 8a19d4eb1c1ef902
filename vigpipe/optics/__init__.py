"""Geometry, fall-off models, transfer curves and the gain kernel. Knows arrays only."""
