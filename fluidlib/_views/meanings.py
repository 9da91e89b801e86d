"""What the parameters of the gallery's models mean, in few enough words for a slider."""

_SIZES = {"capacity": "size of X", "y_capacity": "size of Y"}

MEANINGS = {
    "bandwidth_sharing": {
        "alpha1": "X's source turns off",
        "beta1": "X's source turns on",
        "lambda1": "X's peak input",
        "theta1": "X's share of the link",
        "kappa": "rate of the link",
        "alpha2": "Y's source turns off",
        "beta2": "Y's source turns on",
        "lambda2": "Y's peak input",
        "x_star": "X that shuts Y out",
        "level_dependent": "X then takes all",
        "sources1": "sources of X",
        "sources2": "sources of Y",
        **_SIZES,
    },
    "tandem": {
        "alpha": "a source turns off",
        "beta": "a source turns on",
        "peak": "rate of a source",
        "mu1": "service rate of X",
        "mu2": "service rate of Y",
        "sources": "number",
        **_SIZES,
    },
    "coral_reef": {
        "heatwaves": "rate of onset",
        "cooling": "a heatwave ends",
        "growth": "X rises, normally",
        "bleaching": "X falls, in a heatwave",
        "threshold": "X that just feeds Y",
        "photosynthesis": "yield of X",
        **_SIZES,
    },
    "production_line": {
        **{f"speeds[{k}]": f"machine {k + 1} works at" for k in range(3)},
        **{f"failures[{k}]": f"machine {k + 1} fails" for k in range(3)},
        **{f"repairs[{k}]": f"machine {k + 1} is repaired" for k in range(3)},
        "buffers[0]": "size of X",
        "buffers[1]": "size of Y",
        **_SIZES,
    },
}
