"""Record what a release promises: files that it writes, and its public names with their arguments.

With the release installed, run ``python tests/releases/record.py tests/releases/<commit>``.
"""

import argparse
import enum
import inspect
import json
import pickle
import sys
from importlib import import_module
from pathlib import Path

import torch

import torchmoo as moo
from torchmoo._cli.parser import _COMMANDS, _add_command

MODULES = ["torchmoo", *(f"torchmoo.{n}" for n in ("metrics", "plot", "problems", "weightings"))]
# Every optimizer, and every kind of setting that ends up inside its pickle.
OPTIMIZERS = {
    "AdaptiveDescent": lambda p: moo.AdaptiveDescent(p),
    "AdaptiveDescent, UPGrad": lambda p: moo.AdaptiveDescent(p, weighting=moo.weightings.UPGrad()),
    "BarzilaiBorwein": lambda p: moo.BarzilaiBorwein(p),
    "BarzilaiBorwein, ball": lambda p: moo.BarzilaiBorwein(p, constraint=moo.Ball(radius=5.0)),
    "ConjugateGradient": lambda p: moo.ConjugateGradient(p),
    "LBFGS": lambda p: moo.LBFGS(p),
    "LBFGS, cone": lambda p: moo.LBFGS(p, cone=moo.Cone(torch.eye(3) + 0.1)),
    "Newton": lambda p: moo.Newton(p),
    "SUMOPT": lambda p: moo.SUMOPT(p),
    "SteepestDescent": lambda p: moo.SteepestDescent(p),
    "SteepestDescent, box": lambda p: moo.SteepestDescent(
        p, constraint=moo.Box(-2, 2), step_rule=moo.Hybrid()
    ),
    "SteepestDescent, fixed": lambda p: moo.SteepestDescent(p, 0.01, step_rule=moo.FixedStep()),
}


def three_steps(optimizer):
    (x,), problem = optimizer.param_groups[0]["params"], moo.problems.FDS(n=4)
    for _ in range(3):
        optimizer.step(lambda: problem(x))
    return x.detach().clone()


def _with_balancer(parameters, attached):
    balance = moo.Balancer(parameters, priorities={"a": 2}, unbalanced=["decay"])
    adam = torch.optim.Adam(parameters, 0.01)
    return [balance.attach(adam)] if attached else [adam, balance], (adam, balance)


def _with_balanced_descent(parameters):
    optimizer = moo.BalancedDescent(parameters, priorities={"a": 2}, unbalanced=["decay"])
    return [optimizer], (optimizer, None)


# Each takes the parameters, and gives the objects to save, and the optimizer with its balancer.
BALANCED = {
    "Balancer": lambda p: _with_balancer(p, attached=False),
    "Balancer, attached": lambda p: _with_balancer(p, attached=True),
    "BalancedDescent": _with_balanced_descent,
}


def regression_losses(w):
    """Three tasks in different units, of which one comes under an integer key, and a penalty."""
    x = torch.arange(48, dtype=torch.float64).square().sin().view(12, 4)
    errors = (x @ w.T - x[:, :3].cos() - x[:, 1:]).square().mean(0)
    return {"a": errors[0], "b": 100 * errors[1], 7: errors[2], "decay": 1e-3 * w.square().sum()}


def balanced_steps(optimizer, balance, steps):
    (w,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        if balance is None:
            optimizer.step(lambda: regression_losses(w))
        else:
            optimizer.zero_grad()
            balance(regression_losses(w)).backward()
            optimizer.step()
    return w.detach().clone()


def _record_balanced(folder):
    states, pickles = {}, {}
    for name, build in BALANCED.items():
        saved, run = build([torch.zeros(3, 4, dtype=torch.float64, requires_grad=True)])
        w = balanced_steps(*run, 30)
        pickles[name] = pickle.dumps(run)
        stored = pickle.loads(pickle.dumps([part.state_dict() for part in saved]))
        states[name] = {"w": w, "states": stored, "next": balanced_steps(*run, 1)}
    torch.save(states, folder / "balanced_states.pt")
    (folder / "balanced.pickle").write_bytes(pickle.dumps(pickles))


def _record_fronts(folder):
    x = torch.tensor([[0.0], [0.5], [2.0]], dtype=torch.float64)
    f, extras = torch.cat([x, x**2], 1), {"violation": [0, 0, 0.5], "evaluations": 12}
    front = moo.Front(x, f, ["gain", "cost"], maximize=["gain"], **extras)
    front.save(folder / "maximized.csv")
    front.save(folder / "maximized.npz")
    model = moo.learn_front(moo.problems.MOP2(), steps=20, seed=0, progress=False)
    model.save(folder / "front_model.pt")
    torch.save(model(torch.eye(2) + 0.5), folder / "front_model_points.pt")


def arguments_of(function):
    """Return each argument's name, kind and default. Defaults that are objects have no value."""
    plain = (bool, int, float, str, tuple, type(None))
    return [
        [p.name, p.kind.name]
        + ([] if p.default is p.empty else [repr(p.default) * isinstance(p.default, plain)])
        for p in inspect.signature(function).parameters.values()
    ]


def public_names():
    names = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_enum = inspect.isclass(value) and issubclass(value, enum.Enum)
            names[path] = arguments_of(value) if callable(value) and not is_enum else None
            if inspect.isclass(value):
                names |= {f"{path}.{member}": found for member, found in _members(value)}
    return names | _flags()


def _members(cls):
    inherited = cls.__mro__[:1] if issubclass(cls, moo.problems.Problem) else cls.__mro__
    for base in inherited:
        if base.__module__.startswith("torchmoo"):
            fields = [*getattr(base, "__dataclass_fields__", ()), *getattr(base, "__members__", ())]
            for name in [*vars(base), *fields]:
                member = getattr(cls, name, None)
                if not name.startswith("_") and (base is cls or member is not None):
                    yield name, arguments_of(member) if inspect.isroutine(member) else None


def _flags():
    commands = argparse.ArgumentParser().add_subparsers()
    return {
        f"torchmoo {command} {flag}": None
        for command in _COMMANDS
        for action in _add_command(commands, command)._actions
        for flag in action.option_strings
    }


def record(folder):
    folder.mkdir(parents=True, exist_ok=True)
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(public_names().items()))
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

    states, pickles = {}, {}
    for name, build in OPTIMIZERS.items():
        x = torch.tensor([0.5, -1.0, 1.5, 0.2], dtype=torch.float64, requires_grad=True)
        optimizer = build([x])
        saved = three_steps(optimizer)
        pickles[name] = pickle.dumps(optimizer)
        state = pickle.loads(pickle.dumps(optimizer.state_dict()))
        states[name] = {"x": saved, "state": state, "later": three_steps(optimizer)}
    torch.save(states, folder / "optimizer_states.pt")
    (folder / "optimizers.pickle").write_bytes(pickle.dumps(pickles))

    x = torch.tensor([[0.0], [0.5], [2.0]], dtype=torch.float64)
    front = moo.Front(x, torch.cat([x**2, (x - 2) ** 2], 1), names=["near", "far"])
    front.save(folder / "front.csv")
    front.save(folder / "front.npz")
    problem = moo.problems.MOP2()
    result = moo.minimize(problem, problem.sample(3, seed=0))
    objects = {"front": front, "point": front.knee(), "result": result, "problem": problem}
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    _record_balanced(folder)
    _record_fronts(folder)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
