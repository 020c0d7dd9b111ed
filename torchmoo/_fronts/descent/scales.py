"""Keep the scales of a search fitted to its front, so that no units or bounds matter."""

from dataclasses import replace

import numpy as np

from . import probes
from .archive import FrontExtent, Points, usable
from .local import LocalSolver
from .region import Region

_MOST_ZOOMS = 5


class Scales:
    """The extent of the objectives, and the region with each variable's radius."""

    def __init__(
        self, solver: LocalSolver, region: Region, starts: Points, random: np.random.Generator
    ) -> None:
        self._solver, self._random = solver, random
        self.region = region
        self.extent = FrontExtent.of_starts(starts.values, region.diameter(starts.x))
        self._loosest = np.zeros(1)
        self._zooms = 0

    @property
    def seen_closely(self) -> bool:
        """Whether a front of one point has been looked at so closely that it is one."""
        return self._zooms >= _MOST_ZOOMS

    def front_of(self, found: Points, *, zoom: bool) -> Points:
        """Return the efficient points, having fitted the scales to them."""
        extent, region, slopes = self.extent, self.region, self._slopes()
        # What counts as too poor a trade_off depends on the scales in turn.
        for _ in range(50):
            front, earlier = found[extent.nondominated(found)], extent
            extent = extent.fitted(front, region.diameter(front.x))
            if len(front) < 10 or (extent.span > earlier.span / 100).all():
                break
        front = found[extent.efficient(found)]
        if len(front) > 1:
            objectives, units = self._solver.objectives, region.units
            region = probes.with_fitted_radii(objectives, region, front, extent, self._random)
            if not region.units.equal(units):
                extent = replace(extent, length=region.diameter(front.x) or extent.length)
        self.extent, self.region = extent, region
        if len(front) == 1 and zoom and not self.seen_closely:
            self._zoom(front)
        # The tolerance is a share of the front's mean slope, so a flatter front is stricter.
        self._loosest = np.maximum(self._loosest, slopes)
        if (self._loosest > 10 * self._slopes()).any():
            front, self._loosest = front.unsettled(), np.zeros(1)
        return front

    def _zoom(self, point: Points) -> None:
        """Look closer at a front of one point, which may be a whole front at another scale."""
        region, x = probes.closer_look(self.region, point, self._random)
        nearby = point + usable(self._solver.evaluate(x))
        self._zooms += 1
        if length := region.diameter(nearby.x):
            self.extent, self.region = FrontExtent.of_starts(nearby.values, length), region

    def _slopes(self) -> np.ndarray:
        lengths = self.extent.length * self.region.units.cpu().double().numpy()
        return self.extent.span[:, None] / lengths
