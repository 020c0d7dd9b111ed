"""Run by torchrun on two ranks. Each scenario returns what the test compares."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from shifted_seeds import shift_seeds
from support import Net, flat, leave
from torch.nn.parallel import DistributedDataParallel

import torchmoo as moo

HALVES = (slice(0, 8), slice(8, 16))


def new_net():
    torch.manual_seed(0)
    net = Net()
    net.inputs[8:] *= 4  # so that each half alone would backtrack differently
    net.targets[8:] *= 10
    return net


def with_sgd(params, **options):
    params = list(params)
    sgd = torch.optim.SGD(params, 0.01)

    def step(closure):
        sgd.zero_grad()
        moo.backward(closure(), params, **options)
        sgd.step()

    return step


def fixed(optimizer):
    return lambda closure: optimizer.step(closure())


STEPPERS = {
    "fixed": lambda p: fixed(moo.SteepestDescent(p, 0.01)),
    "armijo": lambda p: moo.SteepestDescent(p, 8.0).step,
    "adaptive fixed": lambda p: fixed(moo.AdaptiveDescent(p)),
    "adaptive": lambda p: moo.AdaptiveDescent(p, 3.0).step,
    "cg": lambda p: moo.ConjugateGradient(p).step,
    "lbfgs": lambda p: moo.LBFGS(p).step,
    "newton": lambda p: moo.Newton(p).step,
    "sumopt": lambda p: moo.SUMOPT(p).step,
    "backward": with_sgd,
    "upgrad": lambda p: with_sgd(p, weighting=moo.weightings.UPGrad(), normalize="norm"),
}
WRAPPERS = {
    "bare": lambda net: net,
    "ddp": DistributedDataParallel,
    "ddp, unused": lambda net: DistributedDataParallel(net, find_unused_parameters=True),
    "ddp, static": lambda net: DistributedDataParallel(net, static_graph=True),
}


def train(name, rows, wrapper="bare", closure=None):
    net = new_net()
    model = WRAPPERS[wrapper](net)
    step = STEPPERS[name](model.parameters())
    for _ in range(1 if name == "newton" else 4):
        step(lambda: model(rows) if closure is None else closure(net))
    return flat(net.parameters())


def with_features(rows):
    net = new_net()
    z = net.trunk(net.inputs[rows])
    moo.backward(net.from_features(z, rows), net.parameters(), features=z)
    return flat(p.grad for p in net.parameters())


def backtracks_alone(rows):
    net = new_net()
    optimizer = moo.SteepestDescent(net.parameters(), 8.0, process_group="local")
    counts = []
    for _ in range(4):  # as many steps as the ranks take together
        optimizer.step(lambda: net(rows))
        counts.append(optimizer.info.evaluations)
    return counts


def error_of(call):
    try:
        call()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


def refusals(rank):
    from torch.distributed.fsdp import fully_shard

    different, ddp, net = new_net(), DistributedDataParallel(new_net()), new_net()
    different.heads[0].bias.data += rank * 1e-12
    sharded = fully_shard(new_net().trunk, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)))
    root = fully_shard(new_net(), mesh=dist.device_mesh.init_device_mesh("cpu", (2,)))
    calls = {
        "gathered root": lambda: moo.backward(root(), root.parameters()),
        "parameters": lambda: moo.backward(different(), different.parameters()),
        "tasks": lambda: moo.backward(net()[: 2 + rank], net.parameters()),
        "local ddp": lambda: moo.backward(ddp(), ddp.parameters(), process_group="local"),
        "nan": lambda: moo.backward([net()[0], net()[1] / rank], net.parameters()),
        "sharded": lambda: moo.AdaptiveDescent(sharded.parameters()),
    }
    return {name: error_of(call) for name, call in calls.items()}


def collectives(rows):
    net, sizes, real = new_net(), [], dist.all_reduce
    dist.all_reduce = lambda tensor, *a, **k: sizes.append(tensor.numel()) or real(tensor, *a, **k)
    moo.backward(net(rows), net.parameters(), process_group=dist.group.WORLD)
    dist.all_reduce = real
    return sizes


def main(folder):
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank = dist.get_rank()
    rows = HALVES[rank]
    results = {f"{name}, bare": train(name, rows) for name in STEPPERS}
    for name in ("adaptive", "backward"):
        results |= {f"{name}, {kind}": train(name, rows, kind) for kind in WRAPPERS}
        for label, missing in (("none", None), ("constant", torch.tensor(0.0))):

            def closure(net, missing=missing):
                return [*net(rows)[:2], missing if rank else net(rows)[2]]

            results[f"{name}, absent, {label}"] = train(name, rows, closure=closure)
    results |= {
        "features": with_features(rows),
        "alone": backtracks_alone(rows),
        "refusals": refusals(rank),
        "collectives": collectives(rows),
    }
    torch.save(results, Path(folder) / f"{rank}.pt")
    leave()


if __name__ == "__main__":
    shift_seeds()
    main(sys.argv[1])
