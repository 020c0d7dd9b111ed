"""The benchmarks by name."""

from functools import cache, partial

from . import coupled, equations, images, movies, tables

# The rule for the weights was chosen on the validation data of these two groups.
SUPERVISED = {
    "diamonds": tables.diamonds,
    "units": partial(tables.diamonds, "units"),
    "easy": partial(tables.diamonds, "easy"),
    "noise": partial(tables.diamonds, "noise"),
    "yeast": tables.yeast,
    "segment": tables.segment,
    "penalty": partial(tables.segment, penalty=1e-4),
    "housing": tables.housing,
    "health": tables.health,
    "MultiMNIST": images.multimnist,
    "twelve tasks": images.twelve_tasks,
    "transformer": images.transformer,
    "photos": images.photos,
    "recommender": movies.recommender,
    "fine-tuning": movies.fine_tuning,
}
OPPOSED = {
    "VAE": coupled.Autoencoder,
    "forces": coupled.Forces,
    "Helmholtz 1": equations.Helmholtz,
    "Helmholtz 2": partial(equations.Helmholtz, waves=2),
    "Burgers": equations.Burgers,
    "full batch": partial(equations.Burgers, full_batch=True),
    "wave": equations.Wave,
    "advection": equations.Advection,
    "Kovasznay": equations.Kovasznay,
    "elasticity": equations.Elasticity,
    "inverse": equations.Inverse,
}
# These were first run after the rule was fixed.
HELD_OUT = {
    "storms": tables.storms,
    "weather": tables.weather,
    "soliton": equations.Soliton,
    "Darcy": equations.Darcy,
    "eikonal": equations.Eikonal,
}


def _long(group, *names):
    return {f"{name}, long": partial(group[name], steps=2000) for name in names}


GROUPS = {
    "Held out": HELD_OUT,
    "Held out, long": _long(HELD_OUT, "Darcy", "eikonal"),
    "Supervised": SUPERVISED,
    "Opposed": OPPOSED,
    "Long": _long(SUPERVISED, "easy", "units")
    | _long(OPPOSED, "VAE", "forces", "Burgers", "wave", "advection", "Kovasznay", "inverse"),
}
ALL = {name: make for group in reversed(GROUPS.values()) for name, make in group.items()}


@cache
def load(name):
    return ALL[name]()
