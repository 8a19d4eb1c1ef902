"""Mean derivatives of a log image over blocks: what the method `derivative` has priors for."""

from functools import cache
from itertools import product

import numpy as np

from vigpipe.optics.arrays import Floats, Mask

CELLS = 48
"""Along each side of the frame, whatever its aspect, so that all images share their blocks."""
BLOCK_CELLS = 3
STEPS_CELLS = (1, 2, 4)
ORDERS = {"x": (0, 1), "y": (1, 0), "xx": (0, 2), "xy": (1, 1), "yy": (2, 0)}
"""How often each type of derivative differences the rows, and the columns."""


def derivative_names() -> list[str]:
    return [f"{kind}/{step}" for kind, step in product(ORDERS, STEPS_CELLS)]


def block_derivatives(logs: Floats) -> list[Floats]:
    """For each of `derivative_names`, its mean in each block of the (…, row, column) cells."""
    return [_flatten(rows @ logs @ columns.T) for rows, columns in _operators()]


def complete_blocks(usable: Mask) -> list[Mask]:
    """Which of `block_derivatives` rest on usable cells alone."""
    gaps = (~usable).astype(float)
    return [
        _flatten(np.abs(rows) @ gaps @ np.abs(columns.T)) == 0 for rows, columns in _operators()
    ]


def _flatten(blocks: Floats) -> Floats:
    return blocks.reshape(*blocks.shape[:-2], -1)


@cache
def _operators() -> list[tuple[Floats, Floats]]:
    return [
        (_difference_and_average(down, step), _difference_and_average(across, step))
        for (down, across), step in product(ORDERS.values(), STEPS_CELLS)
    ]


def _difference_and_average(order: int, step: int) -> Floats:
    """(block, cell) along one axis. Blocks are spread evenly from edge to edge."""
    operator = np.eye(CELLS)
    for _ in range(order):
        operator = operator[step:] - operator[:-step]
    starts = np.linspace(0, len(operator) - BLOCK_CELLS, len(operator) // BLOCK_CELLS)
    return operator[np.rint(starts).astype(int)[:, None] + np.arange(BLOCK_CELLS)].mean(axis=1)
