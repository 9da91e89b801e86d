"""Everyday questions that are slow to answer. They use the public interface alone."""

import numpy as np

import fluidlib as fl

P, T2 = fl.Piecewise, [[-2, 2], [1, -1]]


def three_machines():
    line = fl.models.production_line(
        speeds=(2, 2.2, 2),
        failures=(1 / 100, 1 / 60, 1 / 120),
        repairs=(1 / 10, 1 / 8, 1 / 15),
        buffers=(30, 30),
    )
    law = fl.solve(line).y
    return [law.prob_zero, law.mean()]


def time_beside_its_atom():
    return fl.first_return(fl.Model(T2, [1, -1], [1, -1]), 0, 1, y=1).time.cdf([0.999, 1, 1.001])


def time_of_a_backup():
    r = [P([], [4], at_zero=0), -2]
    model = fl.Model([[-0.1, 0.1], [0.2, -0.2]], [-4, 2], r, y_capacity=80)
    return fl.first_return(model, 0, 0, y=40).time.cdf([30, 100, 300])


def curve_with_feedback():
    r = [P([0.5], [1, 0.5], 0, -0.5), P([0.5], [-2, 1])]
    rules = {"capacity": 10, "y_capacity": 3, "while_y_full": {"c": [-1.5, 1.5]}}
    model = fl.Model([[-0.5, 0.5], [1, -1]], [-2, 1], r, **rules)
    return fl.solve(model).y.cdf(np.linspace(0, 3, 100))


def table_of_rates(count=100):
    breaks = 4 * np.arange(1, count + 1) / count
    law = fl.solve(fl.Model(T2, [1, -1], [1, P(breaks, -1 - np.r_[0, breaks] / 4)])).y
    return [law.prob_zero, law.mean()]


def accumulated_reward():
    rates = np.zeros((5, 5))
    rates[0, 1:] = 1.2298e-4, 1.2298e-4, 2.5939e-4, 3.0095e-4
    rates[[1, 2, 3], [0, 0, 1]] = 0.76
    model = fl.Model(fl.chains.generator(rates), [0, 181, 455, 635, 635], [0] * 5)
    return fl.transient(model, 40, 0, 0, tol=1e-6).cdf([10000, 24000])


SLOW_CASES = {
    "three machines": three_machines,
    "a time beside its atom": time_beside_its_atom,
    "the time of a backup": time_of_a_backup,
    "a curve with feedback": curve_with_feedback,
    "a table of 100 rates": table_of_rates,
    "an accumulated reward": accumulated_reward,
}
