"""Models whose speeds or rates of jumps are functions of X."""

import numpy as np

import fluidlib as fl

M, T2 = fl.Model, [[-2, 2], [1, -1]]


def gene():
    return M([[-1.5, 1.5], [0.6, -0.6]], [lambda x: 1 - x, lambda x: -x], [lambda x: x - 0.6] * 2)


def dam():
    c = [lambda x: 3 - np.sqrt(x), lambda x: 0.5 - np.sqrt(x)]
    return M(T2, c, [lambda x: np.sqrt(x) - 1.5] * 2, capacity=4)


def gene_with_feedback():
    c = [lambda x: 1 - 0.2 * x, lambda x: 7 - 0.2 * x]
    return M(lambda x: [[-0.02 * x, 0.02 * x], [0.02, -0.02]], c)


def trap():
    return M([[-0.5, 0.5], [0.5, -0.5]], [lambda x: 2 - x, lambda x: -x])


def interest():
    return M([[-1, 1], [1, -1]], [lambda x: 1.1 + 0.05 * x, -1])


def fishery():
    T = [[-0.1, 0.1, 0], [0.05, -0.1, 0.05], [0, 0.1, -0.1]]
    return M(T, [lambda x, K=K: 2 * x * (x - 1) * (1 - x / K) - 1.057 * x for K in (3.8, 4, 4.2)])


def hydro():
    weather = [[0, 1 / 72, 0], [1 / 160, 0, 1 / 240], [0, 1 / 24, 0]]
    chain = fl.chains.product(*map(fl.chains.generator, (weather, [[0, 1 / 16], [1 / 8, 0]])))
    c = [lambda x, a=(6, 14, 30)[k]: a - np.sqrt(x) for k, _ in chain.phases]
    r = [lambda x, d=(1.5, 3.5)[k]: np.sqrt(x) / 4 - d for _, k in chain.phases]
    return M(chain, c, r, capacity=500, y_capacity=40)


def collapse():
    return fl.first_exit(fishery(), 4, 1, buffer="x", low=1)


def ruin(x):
    return fl.first_exit(interest(), x, 0, buffer="x").probability


def escape(phase):
    return fl.first_exit(trap(), 1, phase, buffer="x", low=None, high=1.5).time.mean()


def of_the_store(law):
    return [law.prob_zero, law.mean(), law.sf(0.5)]


def of_the_dam(sol):
    return [sol.x.prob_zero, sol.x.prob_full, sol.x.cdf(1), sol.y.prob_zero, sol.y.mean()]


# By name: the question, its true answers, and the relative error that is allowed.
QUESTIONS = {
    "gene": (lambda: of_the_store(fl.solve(gene()).y), [0.741809, 0.06515976, 0.041076], 1e-4),
    "dam": (
        lambda: of_the_dam(fl.solve(dam())),
        [0, 0.021151265, 0.223057904, 0.393484, 0.8821878],
        1e-4,
    ),
    "gene with feedback": (
        lambda: [(law := fl.solve(gene_with_feedback()).x).mean(), law.sf(34.9)],
        [33.7442690484, 0.647289918808],
        1e-4,
    ),
    "trap": (lambda: [escape(0), escape(1)], [2.05680240167, 5.19839505526], 1e-3),
    "interest": (
        lambda: [*map(ruin, (0, 5, 10, 20))],
        [0.790954004, 0.177611102, 0.0241449177, 1.50221918e-4],
        1e-3,
    ),
    "fishery": (
        lambda: [(time := collapse().time).mean(), time.cdf(100)],
        [74.204903, 0.7502512],
        1e-3,
    ),
    "hydro": (lambda: [fl.solve(hydro()).y.prob_zero], [0.0445], 1e-2),  # simulated, to 0.5%
}


def _candidate(rng):
    n, capacity = rng.choice([2, 2, 3, 4]), rng.choice([2, 3, 4, np.inf])
    top = rng.choice([1, 2, 3, np.inf, np.inf])

    def speed(inflow):
        k = rng.choice([0.5, 1, 1, 2])
        kinds = (
            lambda x: inflow - k * x,
            lambda x: inflow - k * np.sqrt(x),
            lambda x: inflow - 2 * k * x / (1 + x),
            lambda x: inflow + k * x * (1 - x) / 2,
            fl.Piecewise([1], [lambda x: inflow - k * x, -k]),
            inflow - k,
        )
        return kinds[rng.integers(len(kinds))]

    def rate():
        a, b = rng.choice([-2, -1, -0.5, 0.5, 1], 2)
        kinds = lambda x: a + b * x, lambda x: a + b * np.sqrt(x), fl.Piecewise([1], [a, b]), a
        return kinds[rng.integers(len(kinds))]

    def speeds():
        return [speed(a) for a in rng.permutation([0, 2, *rng.choice([0, 0.5, 1, 3], n - 2)])]

    jumps, slopes = rng.choice([0.5, 1, 2], (n, n)), rng.choice([0, 0, 0.5, 1], (n, n))
    first, second = (fl.chains.generator(rates).T for rates in (jumps, slopes))
    T = first if rng.random() < 0.6 else lambda x: first + second * x
    has_feedback = capacity < np.inf and rng.random() < 0.25
    return M(
        T,
        speeds(),
        [rate() for _ in range(n)],
        capacity=capacity,
        y_capacity=top,
        on_empty=np.full((n, n), 1 / n) if rng.random() < 0.15 else None,
        while_y_empty={"c": speeds()} if has_feedback else None,
    )


def smooth_model(seed):
    """With round numbers. Y moves both ways, and both buffers are clearly stable or finite."""
    rng = np.random.default_rng([seed, 3])
    while True:
        model = _candidate(rng)
        try:
            path = fl.simulate.path(model, 60, rng=0)  # refuses rules that chatter
        except fl.ModelError:
            continue
        is_stable = path.x.max() < 10 and np.mean(path.y[path.time > 30] == 0) > 0.1
        if is_stable and np.mean(path.y > 0) > 0.2:
            return model
