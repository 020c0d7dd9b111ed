"""Choose the points to return from those that a search has kept."""

import numpy as np
import torch

from .archive import FrontExtent, Points
from .spread import even_subset

_RAYS = 2048
_REFERENCE = 1.1
# A chosen point may give way to one within this share of the distance to its nearest neighbor.
_LEEWAY = 0.4
# More points than this differ too little for the rays to tell.
_MOST_REFINED = 400


def choose(front: Points, extent: FrontExtent, count: int) -> Points:
    """Return evenly spread points, in order. On a surface each is the best of its surroundings."""
    front = front[_spread(front, extent, count)]
    return front[np.lexsort(front.f.cpu().numpy().T[::-1])]


def evenly_chosen(f: np.ndarray, count: int) -> np.ndarray:
    """The same as positions, for nondominated values that come without an extent."""
    rows = np.arange(len(f))
    if count < len(f):
        values, none = torch.from_numpy(f), np.zeros(len(f))
        front = Points(values, values, f, f, none, none, none)
        rows = _spread(front, FrontExtent.of_starts(f, 1.0).fitted(front, 1.0), count)
    return rows[np.lexsort(f[rows].T[::-1])]


def _spread(front: Points, extent: FrontExtent, count: int) -> np.ndarray:
    places = extent.unfolded(front)
    chosen = even_subset(places, count)
    if places.shape[1] > 2 and 1 < count < len(front) and count <= _MOST_REFINED:
        return _refined(extent.scaled(front), places, chosen)
    return chosen


def _refined(scaled: np.ndarray, places: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Swap each point but the ends, in turn, for the one nearby that adds the most hypervolume."""
    distances = torch.cdist(torch.from_numpy(places), torch.from_numpy(places[chosen])).numpy()
    neighbor = np.partition(distances[chosen], 1, axis=1)[:, 1]
    owner = distances.argmin(1)
    near = distances.min(1) < _LEEWAY * neighbor[owner]
    near[chosen] = False
    ends = {*scaled.argmin(0), *scaled.argmax(0)}
    volumes = _volumes_along_rays(scaled)
    later = np.maximum.accumulate(volumes[chosen[::-1]])[::-1]
    earlier, chosen = np.zeros(_RAYS, dtype=np.float32), chosen.copy()
    for place, point in enumerate(chosen):
        if point not in ends:
            rivals = np.append(point, np.flatnonzero(near & (owner == place)))
            others = np.maximum(earlier, later[place + 1]) if place + 1 < len(chosen) else earlier
            chosen[place] = rivals[np.maximum(volumes[rivals] - others, 0).sum(1).argmax()]
        earlier = np.maximum(earlier, volumes[chosen[place]])
    return chosen


def _volumes_along_rays(scaled: np.ndarray) -> np.ndarray:
    """Return ``(points, rays)`` numbers whose maxima over a set sum to a measure of its volume.

    This is the estimate of Deng and Zhang, with rays from the reference point.
    """
    m = scaled.shape[1]
    rays = np.abs(np.random.default_rng(0).standard_normal((m, _RAYS)))
    slowness = (np.linalg.norm(rays, axis=0) / rays).astype(np.float32)
    room = (_REFERENCE - scaled).clip(0).astype(np.float32)
    lengths = np.outer(room[:, 0], slowness[0])
    for i in range(1, m):
        np.minimum(lengths, np.outer(room[:, i], slowness[i]), out=lengths)
    return (lengths / max(lengths.max(), 1e-30)) ** min(m, 16)
