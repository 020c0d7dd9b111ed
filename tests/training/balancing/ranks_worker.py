"""Run by torchrun on two ranks. Each scenario returns what the test compares."""

import os
import sys
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
from shifted_seeds import shift_seeds
from support import Net, flat, leave
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import torchmoo as moo

WHOLE, HALVES = torch.arange(16), torch.arange(16).split(8)
LEVEL = {"b": 0.1}


def new_net():
    torch.manual_seed(0)
    return Net(width=7)  # an odd width gives the ranks unequal shards


def sharded(net, parts=True):
    for part in [net.trunk, *net.heads] if parts else []:
        fully_shard(part)
    return fully_shard(net)


def scaled(losses):
    return {"a": 1000 * losses[0], "b": losses[1], "c": losses[2]}


def with_balancer(net, rows, microbatches=1, tasks=scaled, **options):
    balance = moo.Balancer(net.parameters(), balanced=["a"], **options)
    sgd = balance.attach(torch.optim.SGD(net.parameters(), 1e-4))
    for _ in range(15):
        sgd.zero_grad()
        for index, part in enumerate(rows.chunk(microbatches), 1):
            with getattr(net, "no_sync", nullcontext)() if index < microbatches else nullcontext():
                (balance(tasks(net(part))) / microbatches).backward()
        sgd.step()
    state = balance.state_dict()
    weights = torch.cat([state["statistics"]["weight"], state["multipliers"]["value"]])
    return flat([weights, *(getattr(p, "full_tensor", p.detach)() for p in net.parameters())])


def with_descent(net, rows, max_side, tasks=scaled):
    optimizer = moo.BalancedDescent(net.parameters(), 1.0, max_side=max_side, balanced=["a"])
    for _ in range(15):
        losses = optimizer.step(lambda: tasks(net(rows)))
    return flat([losses, *net.parameters()])


def messages_between_measurements(rows):
    net = new_net()
    balance = moo.Balancer(net.parameters(), every=1000)
    for _ in range(2):
        balance(net(rows))
    with patch.object(dist, "all_reduce") as sums, patch.object(dist, "all_gather_object") as names:
        for _ in range(10):
            balance(net(rows))
    return sums.call_count + names.call_count


def refusal(call):
    try:
        call()
    except (ValueError, RuntimeError, FloatingPointError) as error:
        return str(error)
    return "accepted"


def reentrant(rows):
    net = new_net()
    z = checkpoint(net.trunk, net.inputs[rows].requires_grad_(), use_reentrant=True)
    moo.Balancer(net.parameters())(net.from_features(z, rows))


def without_sync(rows):
    net = sharded(new_net())
    net.set_requires_gradient_sync(False)
    with_balancer(net, rows)


def main(folder):
    if shift := int(os.environ.get("SEED_SHIFT", 0)):
        shift_seeds(shift)
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank = dist.get_rank()
    rows = HALVES[rank]

    def lacking(losses):
        return {name: loss for name, loss in scaled(losses).items() if name != "ab"[rank]}

    def nan_on_one_rank(losses):
        return scaled(losses) | {"b": losses[1] * (torch.nan if rank else 1)}

    def ddp(**options):
        return DistributedDataParallel(new_net(), **options)

    results = {
        "DDP": with_balancer(ddp(), rows),
        "DDP, accumulated": with_balancer(ddp(), rows, 2),
        "DDP, level": with_balancer(ddp(), rows, 2, at_most=LEVEL),
        "FSDP2": with_balancer(sharded(new_net()), rows),
        "FSDP2, root only": with_balancer(sharded(new_net(), parts=False), rows),
        "FSDP2, accumulated": with_balancer(sharded(new_net()), rows, 2),
        "DDP, lacking": with_balancer(ddp(find_unused_parameters=True), rows, tasks=lacking),
        "descent, bare": with_descent(new_net(), rows, 0),
        "descent, DDP": with_descent(ddp(), rows, 0),
        "descent, rotated": with_descent(ddp(), rows, 256),
        "descent, lacking": with_descent(new_net(), rows, 256, lacking),
        "messages": messages_between_measurements(rows),
        "nan": refusal(lambda: with_descent(new_net(), rows, 0, nan_on_one_rank)),
        "descent, FSDP2": refusal(lambda: with_descent(sharded(new_net()), rows, 0)),
        "FSDP2, lacking": refusal(lambda: with_balancer(sharded(new_net()), rows, tasks=lacking)),
        "reentrant": refusal(lambda: reentrant(rows)),
        "no sync": refusal(lambda: without_sync(rows)),
    }
    torch.save(results, Path(folder) / f"{rank}.pt")
    leave()


if __name__ == "__main__":
    main(sys.argv[1])
