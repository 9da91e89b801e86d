"""Models with thresholds in Y, jumps at a level, and hysteresis."""

import numpy as np

import fluidlib as fl
from tests.round_models import LEVELS, SPEEDS, round_model

M, P, T2 = fl.Model, fl.Piecewise, [[-2, 2], [1, -1]]
FREE, THROTTLED = ([[-1, 1], [2, -2]], [10, -15]), ([[-0.8, 0.8], [5, -5]], [1, -15])
CONGESTION = [0.069742779764, 2.1155029089e-4, 8.4496405115, 0.72510900862]


def congestion_in_x():
    return fl.hysteresis(M(*FREE, capacity=25), M(*THROTTLED, capacity=25), "x", low=5, high=10)


def congestion_in_y():
    below, above = (M(T, [1, -8], r, y_capacity=25) for T, r in (FREE, THROTTLED))
    return fl.hysteresis(below, above, buffer="y", low=5, high=10)


def link(share):
    inflow = share * np.array([0, 6, 12])
    r = [P([], [3], at_zero=min(a, 8) - 5) for a in inflow]
    return M(fl.chains.on_off(2, 1 / 6, 1 / 2), inflow - 8, r, capacity=20, y_capacity=20)


def back_pressure():
    return fl.hysteresis(link(1), link(0.4), buffer="y", low=6, high=12)


def held_on_a_threshold():
    above = {"c": [0.5, -1], "r": [P([1], [-1, 1]), P([1], [-1, -2])]}
    return M(T2, [1, -1], [2, P([1], [-1, -0.5])], capacity=3, while_y_above={2: above})


def thermostat():
    def cools(x):
        return -x / 10

    wear = {"works": {"failed": 0.01}, "failed": {"works": 0.2}}
    on, off = M(wear, [lambda x: 5 - x / 10, cools]), M(wear, [cools, cools])
    return fl.hysteresis(on, off, buffer="x", low=2, high=7)


def tank():
    """A unit is free, stuck off or stuck on, and all three follow one of three orders."""
    orders = [(1, 0, 1), (1, 1, 0), (0, 0, 1)]
    units = [{"free": {0: q, 1: q}, 0: {}, 1: {}} for q in (1 / 438, 1 / 350, 1 / 640)]
    chain = fl.chains.product({k: {} for k in range(3)}, *units)
    c = [
        0.6
        * np.dot(
            [1, 1, -1], [o if s == "free" else s for o, s in zip(orders[k], states, strict=True)]
        )
        for k, *states in chain.phases
    ]
    told = {x: np.kron(np.eye(3)[[k] * 3], np.eye(27)) for x, k in ((2, 1), (4, 2))}
    return fl.first_exit(M(chain, c, on_x=told), 3, (0, "free", "free", "free"), buffer="x", high=6)


def in_the_high_mode(law, model):
    return law.cdf(np.inf, [phase for phase in model.phases if phase[0] == "high"])


def of_the_buffer(model, name):
    law = getattr(fl.solve(model), name)
    return [law.prob_zero, law.prob_full, law.mean(), in_the_high_mode(law, model)]


def of_the_link():
    sol = fl.solve(back_pressure())
    return [sol.y.prob_zero, sol.y.mean(), in_the_high_mode(sol.y, sol.model), sol.overflow.y]


def of_the_room():
    law = fl.solve(thermostat()).x
    cold = fl.first_exit(thermostat(), 4, ("low", "works"), buffer="x", low=1)
    return [law.mean(), law.cdf(2), cold.time.mean()]


def of_the_tank():
    out = tank()
    return [out.prob_low, out.prob_high, out.low.time.cdf(1000), out.high.time.cdf(1000)]


# By name: the question, its true answers, and the relative error that is allowed. Those of the link
# and of the threshold are simulated, and get three standard errors.
QUESTIONS = {
    "congestion in X": (lambda: of_the_buffer(congestion_in_x(), "x"), CONGESTION, 1e-9),
    "congestion in Y": (lambda: of_the_buffer(congestion_in_y(), "y"), CONGESTION, 1e-6),
    "back-pressure": (of_the_link, [0.44213, 2.4179, 0.06872, 0.001338], [2e-4, 4e-4, 9e-4, 5e-3]),
    "held on a threshold": (
        lambda: [(s := fl.solve(held_on_a_threshold())).y.prob_zero, s.x.mean(), s.y.mean()],
        [0.2090, 0.3643, 1.0335],
        [3e-3, 2e-3, 1.2e-3],
    ),
    "thermostat": (of_the_room, [3.9878019588, 0.0174794544, 1170.93804], 1e-4),
    "tank": (of_the_tank, [1 / 8, 1 / 2, 0.1177749436, 0.4853809409], 1e-3),
}


def _candidate(rng, seed):
    base = round_model(seed, (2, 2, 3))
    n, top = len(base.phases), base.y_capacity
    own = {name: getattr(base, name) for name in ("T", "c", "r", "capacity", "y_capacity")}

    def rules():
        def redrawn(rates):
            return [rate if rng.random() < 0.4 else rng.choice(SPEEDS) for rate in rates]

        new = {"T": base.T * rng.choice([0.5, 2]), "c": redrawn(base.c), "r": redrawn(base.r)}
        return {key: new[key] for key in rng.choice(["r", "r", "c", "cr", "Tr", "Tcr"])}

    def marks(capacity, count, ends=False):
        levels = [v for v in (0, *LEVELS, 3) if 0 < v < capacity or (ends and v <= capacity)]
        return sorted(rng.choice(levels, min(count, len(levels)), replace=False))

    def jumps():
        return np.eye(n)[rng.integers(n, size=(2, n))].mean(axis=0)

    kind = rng.choice(["above", "above", "jumps", "x", "y", "y"])
    if kind in ("x", "y"):
        low, high = marks(base.capacity if kind == "x" else top, 2, ends=True)
        return fl.hysteresis(M(**own), M(**own | rules()), kind, low=low, high=high)
    if kind == "jumps":
        on_x, on_y = ({v: jumps() for v in marks(size, 1, True)} for size in (base.capacity, top))
        return M(**own, on_x=on_x, on_y=on_y if rng.random() < 0.7 else None)
    above = {level: rules() for level in marks(top, rng.integers(1, 3))}
    empty, full = (rules() if rng.random() < 0.2 else None for _ in range(2))
    return M(
        **own, while_y_above=above, while_y_empty=empty, while_y_full=full if top < 9 else None
    )


def controlled_model(seed):
    """With round numbers. Y moves both ways, and both buffers are clearly stable or finite."""
    rng = np.random.default_rng([seed, 4])
    while True:
        try:
            model = _candidate(rng, rng.integers(2**32))
            path = fl.simulate.path(model, 100, rng=0)  # refuses rules that chatter
            drift = fl.drift(model)
        except fl.ModelError:
            continue
        is_stable = path.x.max() < 10 and (drift.y < -0.15 or model.y_capacity < np.inf)
        if is_stable and np.ptp(path.y[path.time > 50]) > 0.5:
            return model
