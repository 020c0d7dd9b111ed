"""Tune a small multitask net for error against size, with a journal to go on from.

    python examples/tune_net.py --evaluations 60 --workers 2 --journal tuning.jsonl

Stop it at any time. The same command then goes on, and trains no net twice.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

import torchmoo as moo

SPACE = {
    "width": moo.Integer(2, 64, log=True),
    "depth": moo.Integer(1, 3),
    "activation": moo.Choice(["ReLU", "Tanh", "GELU"]),
    "lr": moo.Real(1e-4, 1e-1, log=True),
}


def make_data(count, seed):
    x = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed))
    return x, (2 * x[:, 0]).sin() + x[:, 1].abs(), (x[:, 2] * x[:, 3] > 0).long()


def train(point):
    """Return the mean of both tasks' validation errors, each as a share of that of guessing."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    layers, inputs = [], 4
    for _ in range(point["depth"]):
        layers += [nn.Linear(inputs, point["width"]), getattr(nn, point["activation"])()]
        inputs = point["width"]
    model = nn.Sequential(*layers, nn.Linear(inputs, 3))
    optimizer = torch.optim.Adam(model.parameters(), lr=point["lr"])
    for step in range(200):
        x, amount, kind = make_data(128, seed=step + 1)
        output = model(x)
        optimizer.zero_grad()
        (mse_loss(output[:, 0], amount) + cross_entropy(output[:, 1:], kind)).backward()
        optimizer.step()

    x, amount, kind = make_data(2000, seed=0)
    output = model(x).detach()
    unexplained = mse_loss(output[:, 0], amount) / amount.var()
    wrong = (output[:, 1:].argmax(1) != kind).float().mean() / 0.5
    size = sum(parameter.numel() for parameter in model.parameters())
    return {"error": (unexplained + wrong) / 2, "parameters": size}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=60)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--journal")
    parser.add_argument("--plot", metavar="FILE")
    args = parser.parse_args(argv)

    search = moo.FrontSearch(SPACE, seed=0, journal=args.journal)
    if args.workers == 1:
        search.run(train, evaluations=args.evaluations)
    else:
        with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
            search.run(train, evaluations=args.evaluations, executor=pool)

    front = search.front(points=8)
    for point, (error, size) in zip(front.to_dicts(), front.f.tolist(), strict=True):
        shape = f"{point['depth']} x {point['width']} {point['activation']}"
        print(f"error {error:.3f} with {size:5.0f} parameters: {shape}, lr {point['lr']:.3f}")
    if args.plot:
        axes = moo.plot.front(search.history(), label="every net", color="0.7")
        moo.plot.front(search.front(), axes, label="the front").set(xscale="log", yscale="log")
        axes.figure.savefig(args.plot)
    return search


if __name__ == "__main__":
    main()
