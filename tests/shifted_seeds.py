"""Move every seed, to find the tests that pass by luck."""

import os

import numpy as np
import torch


def shift_seeds():
    """SEED_SHIFT=n adds n to each seed that torch or NumPy is given."""
    if not (shift := int(os.environ.get("SEED_SHIFT", 0))):
        return
    manual_seed, default_rng = torch.manual_seed, np.random.default_rng

    class ShiftedGenerator(torch.Generator):
        def manual_seed(self, seed):
            return super().manual_seed(seed + shift)

    def shifted_rng(seed=None):
        return default_rng(seed + shift if isinstance(seed, int) else seed)

    torch.manual_seed = lambda seed: manual_seed(seed + shift)
    torch.Generator = ShiftedGenerator
    np.random.default_rng = shifted_rng
