"""Tests of a group's frames and of its fit, which may weaken the correction or add a warning."""
