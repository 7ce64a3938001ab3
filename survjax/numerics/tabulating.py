"""A costly smooth function at very many concrete points, from its values at a few."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ..base.types import Host

NODES = 16
_PLACES = chebyshev.chebpts2(NODES)
_TAIL = 3


def at_many_points(function: Callable[[Host], Host], points: Host, tolerance: float) -> Host:
    """`function`, which takes `NODES` points, at each of these finite ones.

    A panel is halved until the last terms of its Chebyshev series are below the `tolerance`. One
    with no more points than nodes is computed exactly, so an irregular function is only slow.
    """
    distinct, place = np.unique(points, return_inverse=True)
    values = np.empty(len(distinct))
    panels = [slice(0, len(distinct))]
    while panels:
        panel = panels.pop()
        inside = distinct[panel]
        if len(inside) <= NODES:
            values[panel] = function(np.resize(inside, NODES))[: len(inside)]
            continue
        middle = (inside[0] + inside[-1]) / 2
        half = (inside[-1] - inside[0]) / 2
        at_nodes = function(middle + half * _PLACES)
        series = np.linalg.solve(chebyshev.chebvander(_PLACES, NODES - 1), at_nodes)
        if np.abs(series[-_TAIL:]).max() <= tolerance:
            values[panel] = chebyshev.chebval((inside - middle) / half, series)
        else:
            cut = panel.start + int(np.searchsorted(inside, middle))
            panels += [slice(panel.start, cut), slice(cut, panel.stop)]
    return values[place]
