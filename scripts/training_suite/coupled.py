"""Benchmarks whose losses are parts of one model of the data: a VAE, and a force field."""

import torch
import torch.nn.functional as F
from torch import nn

from . import digit_tasks
from .benchmark import Benchmark, mlp, root_mean_square


class Autoencoder(Benchmark):
    """A variational autoencoder of 14 × 14 digits, scored by the sum of its two terms."""

    def __init__(self, **settings):
        super().__init__(**settings)
        pools = digit_tasks.pools().items()
        self.images = {split: F.avg_pool2d(pool[0], 2).flatten(1) for split, pool in pools}

    def model(self):
        encoder = nn.Sequential(nn.Linear(196, 64), nn.ReLU(), nn.Linear(64, 16))
        decoder = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 196), nn.Sigmoid())
        return nn.ModuleList([encoder, decoder])

    def batch(self, generator, split="train", size=64):
        images = self.images[split]
        rows = torch.randint(len(images), (size,), generator=generator)
        return images[rows], torch.randn(size, 8, generator=generator).to(self.device)

    def losses(self, model, batch):
        (images, noise), (encoder, decoder) = batch, model
        mean, log_variance = encoder(images).chunk(2, 1)
        output = decoder(mean + noise * (log_variance / 2).exp())
        return {
            "reconstruction": (output - images).square().sum(1).mean() / (2 * 0.15**2),
            "kl": (mean.square() + log_variance.exp() - 1 - log_variance).sum(1).mean() / 2,
        }

    @torch.no_grad()
    def errors(self, model, split):
        batch = self.batch(torch.Generator().manual_seed(0), split, 4000)
        return [float(sum(self.losses(model, batch).values()))]


def _distances(positions):
    first, second = torch.triu_indices(4, 4, 1, device=positions.device)
    return (positions[:, first] - positions[:, second]).norm(dim=-1)


def _energy_and_forces(potential, positions):
    positions = positions.clone().requires_grad_()
    energy = potential(_distances(positions))
    return energy, -torch.autograd.grad(energy.sum(), positions, create_graph=True)[0]


def _morse_and_bond_order(distances):
    pairs = (1 - torch.exp(-2 * (distances - 1))).square().sum(1)
    return (pairs - 2 * torch.exp(-3 * (distances - 1)).sum(1).sqrt() + 4.3)[:, None]


class Forces(Benchmark):
    """The energy of four atoms, and the forces that are its gradient, from 1,000 snapshots."""

    def __init__(self, **settings):
        super().__init__(**settings)
        corners = torch.tensor([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 8**0.5
        shaken = corners + 0.1 * torch.randn(3, 1000, 4, 3, generator=torch.manual_seed(0))
        self.splits = {
            split: [t.detach() for t in (at, *_energy_and_forces(_morse_and_bond_order, at))]
            for split, at in zip(("train", "validation", "test"), shaken, strict=True)
        }

    def model(self):
        layers = [nn.SiLU() if isinstance(layer, nn.ReLU) else layer for layer in mlp(6)]
        return nn.Sequential(*layers, nn.Linear(64, 1))

    def batch(self, generator):
        rows = torch.randint(1000, (32,), generator=generator)
        return [column[rows] for column in self.splits["train"]]

    def _compared(self, model, batch, measure):
        predicted = _energy_and_forces(lambda distances: model(5 * (distances - 1)), batch[0])
        return list(map(measure, predicted, batch[1:]))

    def losses(self, model, batch):
        return dict(
            zip(("energy", "forces"), self._compared(model, batch, F.mse_loss), strict=True)
        )

    def errors(self, model, split):
        return [e.item() for e in self._compared(model, self.splits[split], root_mean_square)]
