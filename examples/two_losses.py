"""Train one net on two losses of different sizes, with BalancedDescent and with tuned Adam."""

import argparse

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

import torchmoo as moo

RATES = (0.003, 0.01, 0.03, 0.1, 0.3)


def losses(model, x):
    output, price, kind = model(x), 100 * x[:, 0].sin(), (x[:, 1] * x[:, 2] > 0).long()
    return {
        "price": mse_loss(100 * output[:, 0], price),
        "kind": cross_entropy(output[:, 1:], kind),
    }


def train(steps, adam_lr=None):
    """Return the test losses after every tenth step, and the last losses on validation data."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 3))
    validation, test = torch.randn(2, 4000, 8)
    if adam_lr is None:
        optimizer = moo.BalancedDescent(model.parameters())
    else:
        optimizer = torch.optim.Adam(model.parameters(), adam_lr)
    schedule, curve = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), []
    for step, x in enumerate(torch.randn(steps, 128, 8), 1):
        if adam_lr is None:
            optimizer.step(lambda x=x: losses(model, x))
        else:
            optimizer.zero_grad()
            sum(losses(model, x).values()).backward()
            optimizer.step()
        schedule.step()
        if step % 10 == 0:
            curve.append([loss.item() for loss in losses(model, test).values()])
    return torch.tensor(curve), torch.stack([*losses(model, validation).values()]).detach()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--out", default="two_losses.png", help="the picture")
    args = parser.parse_args(argv)

    tried = {lr: train(args.steps, lr) for lr in RATES}
    best = min(tried, key=lambda lr: tried[lr][1].prod())
    curves = {
        "BalancedDescent": train(args.steps)[0],
        f"Adam on the sum, lr {best}": tried[best][0],
    }
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    panels = figure.subplots(1, 2)
    for name, curve in curves.items():
        print(f"{name:<28}price {curve[-1, 0]:6.2f}   kind {curve[-1, 1]:.3f}")
        for axes, column in zip(panels, curve.T, strict=True):
            axes.semilogy(range(10, args.steps + 1, 10), column, label=name)
    for axes, title in zip(panels, ["price (squared error)", "kind (cross-entropy)"], strict=True):
        axes.set(xlabel="step", ylabel="test loss", title=title)
    panels[0].legend()
    figure.savefig(args.out, dpi=100)
    return curves


if __name__ == "__main__":
    main()
