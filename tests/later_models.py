"""Questions about both buffers at a time t, and about rewards."""

import fluidlib as fl
from tests.smooth_models import collapse

M, P, T2 = fl.Model, fl.Piecewise, [[-2, 2], [1, -1]]
README = {"T": T2, "c": [1, -1], "r": [1, P([1], [-1, -0.2])]}


def of_the_readme():
    law = fl.transient(M(**README), 5, 0, 1).y
    return [law.prob_zero, law.mean(), *law.sf([1, 2.5])]


def of_the_tandem():
    tandem = M([[-1, 1], [2, -2]], [-2, 1], [P([], [0.5], at_zero=-1.5), 0.5])
    laws = [now.y for now in fl.transient(tandem, [1, 5, 20], 0, 0)]
    return [law.mean() for law in laws] + [law.prob_zero for law in laws]


def of_a_finite_y():
    now = fl.transient(M(**README, y_capacity=2), 2, 0, 0, y=1)
    return [now.y.prob_zero, now.y.prob_full, now.y.mean(), now.expect(lambda x, y: x * y)]


def dividends():
    insurer = M([[-100, 100], [110, -110]], [110, -110], capacity=30)
    ruin = fl.first_exit(insurer, 10, 0, buffer="x")
    return [ruin.reward([P([], [0], at_capacity=110), 0], discount=[0.1, 0])]


# By name: the question, its true answers, and the relative error that is allowed. For a probability
# that is 1e-3 over its value. Those of the finite Y are simulated, so they also get their noise.
QUESTIONS = {
    "Y at a time": (
        of_the_readme,
        [0.351508, 0.613144, 0.23824, 0.044903],
        [2.8e-3, 1e-3, 4e-3, 1e-2],
    ),
    "a tandem at three times": (
        of_the_tandem,
        [0.0999456, 0.4154057, 0.6403845, 0.5439688, 0.3694542, 0.3356365],
        [1e-3, 1e-3, 1e-3, 1.8e-3, 2.7e-3, 2.9e-3],
    ),
    "a finite Y at a time": (
        of_a_finite_y,
        [0.2011, 0.0777, 0.8290, 0.6674],
        [6e-3, 1.4e-2, 1.7e-3, 2.3e-3],
    ),
    "harvest": (lambda: [collapse().reward(lambda x: 1.057 * x)], [224.04202], 1e-6),
    "dividends": (dividends, [46.110261414], 1e-6),
}
