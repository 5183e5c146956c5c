"""Which pixels count as neighbours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rangestore.errors import OptionError
from rangestore.query.selection import Selection

Steps = tuple[tuple[int, int], ...]
"""For each row that holds neighbours: how far down it lies, and how far they reach sideways."""

_CROSS, _SQUARE = ((-1, 0), (0, 1), (1, 0)), ((-1, 1), (0, 1), (1, 1))


class Neighbours(NamedTuple):
    in_plane: Steps
    across: Steps = ()
    """In the slices before and after."""

    @property
    def diagonal(self) -> bool:
        return self.in_plane == _SQUARE


NEIGHBOURS = {
    4: Neighbours(_CROSS),
    8: Neighbours(_SQUARE),
    6: Neighbours(_CROSS, ((0, 0),)),
    18: Neighbours(_SQUARE, _CROSS),
    26: Neighbours(_SQUARE, _SQUARE),
}


def neighbours_of(connectivity: Any, selection: Selection) -> Neighbours:
    """By default those that share a side, or in a medical volume a face."""
    raster = selection.files.layout.raster
    if connectivity is None:
        return NEIGHBOURS[6 if raster.volume is not None and len(selection.planes) > 1 else 4]
    if np.ndim(connectivity) or connectivity not in tuple(NEIGHBOURS):
        raise OptionError(
            f"connectivity is {connectivity!r}. Choose 4 or 8, or in three dimensions 6, 18 or 26."
        )
    neighbours = NEIGHBOURS[int(connectivity)]
    return neighbours if len(selection.planes) > 1 else Neighbours(neighbours.in_plane)
