"""The geometry of a front: distances, gaps and evenly spread subsets.

Everything here takes scaled objectives as float64 arrays ``(points, m)`` on the host.
"""

import numpy as np
import torch

# Distance matrices are made in slices of about this many entries.
_SLICE_ENTRIES = 2**22


def clearance(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return each point's distance to the nearest of the others."""
    if len(points) == 0 or len(others) == 0:
        return np.full(len(points), np.inf)
    origin = others[0]
    targets = torch.from_numpy(others - origin)
    slices = torch.from_numpy(points - origin).split(max(_SLICE_ENTRIES // len(others), 1))
    return torch.cat([torch.cdist(part, targets).amin(1) for part in slices]).numpy()


def farthest_first(
    points: np.ndarray, count: int, room: np.ndarray, least: float = 0.0
) -> tuple[np.ndarray, float]:
    """Keep taking the point with the most room, up to ``count`` that have more than ``least``.

    ``room`` holds the distances to what is already taken. Also return the last one's room.
    """
    columns, room = np.ascontiguousarray(points.T), np.square(room)
    taken, last = [], 0.0
    for _ in range(min(count, len(points))):
        best = room.argmax()
        if room[best] <= least**2:
            break
        taken.append(best)
        last = room[best]
        np.minimum(room, np.square(columns - columns[:, best, None]).sum(0), out=room)
    return np.array(taken, dtype=np.int64), float(np.sqrt(last))


def links(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two ends and the length of each link in a shortest tree through the points."""
    if points.shape[1] == 2:
        order = points[:, 0].argsort()
        first, second = order[:-1], order[1:]
    else:
        first, second = _spanning_tree(points)
    return first, second, np.linalg.norm(points[first] - points[second], axis=1)


def _spanning_tree(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Prim's algorithm, from point 0."""
    columns, count = points.T.copy(), len(points)
    distance, parent = np.full(count, np.inf), np.zeros(count, dtype=np.int64)
    newest = 0
    for _ in range(count - 1):
        joined = columns[:, newest, None].copy()
        columns[:, newest] = distance[newest] = np.inf
        offered = np.square(columns - joined).sum(0)
        parent[offered < distance] = newest
        newest = int(np.minimum(distance, offered, out=distance).argmin())
    return parent[1:], np.arange(1, count)


def spacing(points: np.ndarray, count: int) -> float:
    """Estimate the distance between neighbors once ``count`` points cover the front evenly."""
    if len(points) < 2:
        return 1 / count
    if points.shape[1] > 2 and len(points) > count:
        return _from_the_ends(points, count)[1]
    lengths = links(points)[2]
    steps = min(count - 1, max(len(lengths) // 2, 1))
    return _stride(lengths, steps) * steps / (count - 1)


def _stride(lengths: np.ndarray, steps: int) -> float:
    """Return the stride that covers the links in so many steps, if any gap is a single step."""
    longest = np.sort(lengths)[::-1]
    strides = np.cumsum(longest[::-1])[::-1][:steps] / np.arange(steps, 0, -1)
    return float(strides[(longest[:steps] <= strides).argmax()])


def even_subset(points: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of ``count`` distinct points that include the ends and spread evenly."""
    if len(points) <= count:
        return np.arange(len(points))
    if count == 1:
        return np.array([(points - points.min(0)).max(1).argmin()])
    if points.shape[1] == 2:
        return _topped_up(points, _along_the_curve(points, count), count)[0]
    return _from_the_ends(points, count)[0]


def _from_the_ends(points: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    ends = np.unique(points.argmin(0))
    corners = np.setdiff1d(points.argmax(0), ends)
    return _topped_up(points, np.concatenate([ends, corners])[: count - 1], count)


def _topped_up(points: np.ndarray, taken: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    room = clearance(points, points[taken])
    room[taken] = 0
    # The floor keeps a point whose distance was lost to rounding in the running.
    room[np.setdiff1d(np.flatnonzero(room == 0), taken)] = np.finfo(float).eps
    more, last = farthest_first(points, count - len(taken), room)
    return np.concatenate([taken, more]), last


def _along_the_curve(points: np.ndarray, count: int) -> np.ndarray:
    """Step along a front of two objectives in equal strides, landing on both sides of each gap."""
    first, second, lengths = links(points)
    # A stretch counts for more where both objectives change, since that is where the choices are.
    lengths = lengths + np.sqrt(np.abs((points[first] - points[second]).prod(1)))
    stride = _stride(lengths, count - 1)
    places = np.concatenate([[0], np.cumsum(np.minimum(lengths / stride, 1))])
    gaps = np.flatnonzero(lengths >= stride)
    shores = places[np.unique(np.concatenate([[0, len(lengths)], gaps, gaps + 1]))]
    places = np.interp(places, shores, np.round(shores))
    nearest = np.searchsorted((places[:-1] + places[1:]) / 2, np.arange(count))
    nearest[[0, -1]] = 0, len(lengths)
    return np.append(first, second[-1])[np.unique(nearest)]
