"""torchmoo's routes, built as the baselines are."""

from functools import partial

import torch

import torchmoo as moo

from .baselines import stepping, summed

DEFAULT_LR = moo.BalancedDescent([torch.zeros(1)]).defaults["lr"]


def balanced(model, lr, **options):
    optimizer = moo.BalancedDescent(model.parameters(), lr, **options)
    return optimizer, optimizer.step


def sum_in_balanced_descent(model, lr):
    optimizer = moo.BalancedDescent(model.parameters(), lr)
    return optimizer, lambda closure: optimizer.step(lambda: [sum(closure().values())])


def balancer(model, lr):
    return stepping(torch.optim.Adam(model.parameters(), lr), moo.Balancer(model.parameters()))


_SOAP = partial(moo.SOAP, weight_decay=0.0)  # no method here has any


def soap(model, lr):
    return summed(model, lr, _SOAP)


def balancer_with_soap(model, lr):
    return stepping(_SOAP(model.parameters(), lr), moo.Balancer(model.parameters()))


def adaptive(model, lr):
    optimizer = moo.AdaptiveDescent(model.parameters(), lr)
    return optimizer, optimizer.step
