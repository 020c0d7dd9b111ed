"""What the tests ask of the process that has the stand-in device."""

import warnings
from contextlib import nullcontext

import torch
from second_device import stand_in
from second_device.jobs import JOBS, TRAINERS, training
from shifted_seeds import shift_seeds

import torchmoo as moo


def prepare():
    shift_seeds()
    stand_in.install()


def run(name, seed, device=None):
    """Return a job's tensors on the CPU, once they have proved to be on its device."""
    torch.manual_seed(seed)
    with nullcontext(torch.device(device)) if device else stand_in.active() as place:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The runs are too short to converge.
            tensors = JOBS[name](place)
        assert {tensor.device.type for tensor in tensors} == {place.type}
        return [tensor.detach().cpu() for tensor in tensors]


def known_reads():
    with stand_in.active() as device:
        x = torch.arange(3.0, device=device)
        stand_in.counts.clear()
        _ = x.sum().item(), x.tolist(), x.cpu(), x.nonzero(), x[x > 0], x.equal(x), bool(x[0])
        _ = x + 1, x[torch.tensor([0, 1])], x * torch.tensor(2.0)
    return stand_in.counts["reads"]


def mixed():
    with stand_in.active() as device:
        return torch.ones(2, device=device) + torch.ones(2)


def reads_of_minimize(name, method):
    problem = moo.problems.get(name)
    with stand_in.active() as device:
        x0 = problem.sample(20, seed=0).to(device)
        stand_in.counts.clear()
        result = moo.minimize(problem, x0, method, max_iter=40)
        return stand_in.counts["reads"] / int(result.iterations.max())


def reads_of_training(name, steps):
    reads = []

    def counting(parameters):
        step = TRAINERS[name](parameters)

        def counted(closure):
            stand_in.counts.clear()
            step(closure)
            reads.append(stand_in.counts["reads"])

        return counted

    torch.manual_seed(0)
    with stand_in.active() as device:
        training(device, counting, steps)
    return reads
