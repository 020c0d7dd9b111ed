"""What the weights must not depend on, and the inputs on which they must not lose to the sum."""

import copy
import math

import pytest
import torch
from support import Net, flat
from torch import nn
from torch.nn import functional as F
from training_suite import baselines, catalogue, ours
from training_suite.run import train

import torchmoo as moo

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def weights_after(start, change, steps=80, **options):
    net = copy.deepcopy(start)
    balance = moo.Balancer(net.parameters(), **options)
    adam = torch.optim.Adam(net.parameters(), 0.01, eps=1e-30)
    for step in range(steps):
        adam.zero_grad()
        balance(change(net(slice(step % 12, step % 12 + 4)))).backward()
        adam.step()
    return balance.info.weights


@pytest.mark.parametrize(
    "change",
    [
        lambda losses: [1e-6 * loss for loss in losses],
        lambda losses: [1e6 * loss for loss in losses],
        lambda losses: [losses[0] + 100, losses[1] - 5, losses[2]],
    ],
    ids=["tiny", "huge", "shifted"],
)
def test_a_common_factor_and_added_constants_change_no_weight(change):
    net = Net()
    expected = weights_after(net, list)
    assert expected.std() > 0.01
    torch.testing.assert_close(weights_after(net, change), expected, rtol=1e-5, atol=0)


def test_the_weights_of_independent_tasks_are_the_slopes_of_the_stated_objective():
    """With length 2√(HL) and movement ∝ L, they are L^(a - 1) / length^a, up to a factor."""
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    curvatures, sizes = torch.tensor([[1.0, 50.0], [4.0, 0.01]], dtype=torch.float64)
    balance = moo.Balancer([x], every=50)
    for _ in range(6000):
        count = balance.state_dict()["statistics"]["count"].sum() / 2
        residuals = (sizes / curvatures).sqrt() * (-1) ** count * (1 + count % 2 / 10)
        balance(list((curvatures.sqrt() * (x - residuals)).square()))
    expected = sizes**-0.75 / (curvatures * sizes).sqrt() ** 0.25
    ratios = balance.info.weights / expected
    assert math.isclose(*ratios, rel_tol=1e-3)


def test_losses_that_oppose_each_other_keep_the_weights_that_were_written():
    x = torch.zeros(5, requires_grad=True)
    optimizer = moo.BalancedDescent([x], 0.05)
    for _ in range(300):
        optimizer.step([(3 * x - 3).square().sum(), (x + 1).square().sum()])
    torch.testing.assert_close(x.detach(), torch.full((5,), 0.8), rtol=0, atol=0.03)


def test_a_variational_autoencoder_does_not_collapse():
    vae = catalogue.load("VAE")
    plain, balanced = (
        train(vae, build, 0.01, seed=0)["test"][0] for build in (baselines.summed, ours.balancer)
    )
    assert balanced < 1.1 * plain


def test_no_weight_is_above_one_unless_the_gradient_would_vanish():
    """So an SGD rate that is stable for the plain sum stays stable."""
    net = Net()
    assert math.isclose(weights_after(net, list).max(), 1)
    tall = weights_after(net, lambda losses: [1e6 * losses[0], *losses[1:]], balanced=[0])
    assert tall[0] < 1 < tall[1]


def rare_task_run(route, missing):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 2)).double()
    build = ours.balancer if route == "Balancer" else ours.balanced
    step = build(net, 0.01)[1]
    for index, x in enumerate(torch.randn(150, 32, 8, dtype=torch.float64)):

        def losses(x=x, labelled=index % 10 == 9):
            output = net(x)
            rare = F.mse_loss(output[:, 1] / 10, x[:, 1] / 10) if labelled else missing(output)
            return {"common": F.mse_loss(output[:, 0], x[:, 0]), "rare": rare}

        step(losses)
    return flat(net.parameters())


@pytest.mark.parametrize("route", ["Balancer", "BalancedDescent"])
@pytest.mark.parametrize(
    "missing", [lambda output: 0 * output.sum(), lambda output: output[:0].mean()]
)
def test_a_placeholder_or_an_empty_mean_is_a_missing_task(route, missing):
    torch.testing.assert_close(rare_task_run(route, missing), rare_task_run(route, lambda _: None))


def test_a_nan_with_a_finite_gradient_is_not_taken_for_an_empty_mean():
    x = torch.tensor([1.0, -1.0], requires_grad=True)
    with pytest.raises(FloatingPointError, match="'log'"):
        moo.BalancedDescent([x]).step({"square": x[0] ** 2, "log": x[1].log()})


def test_tasks_that_take_turns_are_measured_on_all_their_microbatches():
    start, ends = Net(), []
    for parts in (1, 4):
        net = copy.deepcopy(start)
        optimizer = moo.BalancedDescent(net.parameters(), max_side=0)
        for step in range(60):
            chunks = torch.arange(16).chunk(parts)
            optimizer.step({step % 2: net(rows)[step % 2] / parts} for rows in chunks)
        ends.append(flat(net.parameters()))
    torch.testing.assert_close(*ends)


def test_the_weights_hold_still_within_a_step_of_lbfgs():
    net, seen = Net(), []
    balance = moo.Balancer(net.parameters(), every=1)
    lbfgs = torch.optim.LBFGS(net.parameters(), max_iter=4, line_search_fn="strong_wolfe")

    def closure():
        lbfgs.zero_grad()
        (loss := balance(net())).backward()
        seen[-1].append(tuple(balance.info.weights.tolist()))
        return loss

    for _ in range(4):
        seen.append([])
        lbfgs.step(closure)
    assert all(len(calls) > 1 and len(set(calls)) == 1 for calls in seen)
    assert balance.state_dict()["steps"] == 4 and seen[-1][0] != seen[0][0]
