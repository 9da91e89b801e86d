"""Rewards along simulated paths, as an independent check on `reward`."""

import numpy as np
from scipy.special import exprel

from fluidlib._model.derived import y_between
from fluidlib._simulation.events import Draws, with_dynamics


def earnings(trial, rate, discount, buffer, low, high):
    """For each path, up to the exit or the trial's horizon. The rate is a Piecewise of numbers."""
    bottom, is_of_y = max(low, 0), buffer == "y"
    model = y_between(trial.model, low, high) if is_of_y else trial.model
    y, low, high = np.subtract((trial.y, low, high), bottom * is_of_y)

    def run(tables):
        paying, draws = (
            tables.with_r(lambda rules: rate)[0],
            Draws(np.random.default_rng(trial.seed)),
        )
        now = tables.start(trial.x, y, np.full(trial.paths, trial.phase), low < 0 or not is_of_y)
        total, worth, number = np.zeros(trial.paths), np.ones(trial.paths), np.arange(trial.paths)
        while number.size:
            ahead = tables.advance(now, trial.horizon, draws)
            level, span = getattr(ahead, buffer), ahead.t - now.t
            for k, end in ((level <= low, low), (level >= high, high)):
                span[k] = (
                    tables.time_to_reach(now[k], span[k], end)
                    if is_of_y
                    else span[k] * (now.x[k] != end)
                )
            fading = -discount[tables.phase[now.state]] * span
            total[number] += worth[number] * paying.rates(now) * span * exprel(fading)
            worth[number] *= np.exp(fading)
            going = (
                (level > low) & (level < high) & (ahead.t < trial.horizon) & (worth[number] > 1e-6)
            )
            ahead.y = ahead.y.clip(0)
            now, number = ahead[going], number[going]
        return total

    ends = [end for end in (low, high) if 0 < end < model.capacity and not is_of_y]
    return with_dynamics(model, [trial.x, *ends, *rate[0].breaks], run)
