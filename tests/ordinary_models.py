"""The models that people type first. All but the last have rays."""

import fluidlib as fl

P = fl.Piecewise
T2 = [[-2, 2], [1, -1]]
T3 = [[-2.5, 2, 0.5], [1, -2, 1], [1, 2, -3]]
_STEPS = ([-1, 0, 1], -1, 0.5), ([1.5, -2, 0], 0, -1), ([-3, 1, -2], -2, 0)

ORDINARY = {
    "readme": fl.Model(T2, [1, -1], [1, P([1], [-1, -0.2])]),
    "tandem": fl.models.tandem(),
    "threshold": fl.Model(T2, [1, -1], [P([1], [-1, 1])] * 2),
    "coral": fl.models.coral_reef(),
    "linear": fl.Model(T2, [1, -1], [lambda x: x - 1] * 2),
    "signs": fl.Model(T2, [1, -1], [P([1], [1, -2]), P([1], [-1, 0.5])], capacity=3),
    "three": fl.Model(T3, [0, 2, -6], [P([1, 2.5], *steps) for steps in _STEPS], capacity=6),
    "many": fl.models.bandwidth_sharing(sources1=5, sources2=5, lambda1=2.5, lambda2=3.25),
}
