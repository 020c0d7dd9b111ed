"""torchmoo's routes, built as the baselines are."""

import torch

import torchmoo as moo

from .baselines import stepping

DEFAULT_LR = moo.BalancedDescent([torch.zeros(1)]).defaults["lr"]


def balanced(model, lr, **options):
    optimizer = moo.BalancedDescent(model.parameters(), lr, **options)
    return optimizer, optimizer.step


def sum_in_balanced_descent(model, lr):
    optimizer = moo.BalancedDescent(model.parameters(), lr)
    return optimizer, lambda closure: optimizer.step(lambda: [sum(closure().values())])


def balancer(model, lr):
    return stepping(torch.optim.Adam(model.parameters(), lr), moo.Balancer(model.parameters()))


def adaptive(model, lr):
    optimizer = moo.AdaptiveDescent(model.parameters(), lr)
    return optimizer, optimizer.step
