"""The defaults answer: by paths where DG is rough, and with a warning only if that is news."""

import math
import pickle
import warnings

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fluidlib as fl
from benchmarks import calibration
from benchmarks.round_numbers import Trial
from fluidlib._adapt.stopping import History, Stop
from fluidlib._laws import distribution
from fluidlib._laws.distribution import source_of
from tests.drops import drops, mean_by_volume
from tests.ordinary_models import ORDINARY, P
from tests.round_models import edge_model, round_model

M, A = fl.Model, [[-1, 1], [1, -1]]
SMEARED = M(A, [1, 0], [P([1], [0, -1]), -1], capacity=2), 0, 0, 2
PATHS = "exact paths"


def simulated(values, points):
    """The shares of the values up to the points, within the default's goal and the noise."""
    shares = np.mean(values <= np.reshape(points, (-1, 1)) + 1e-9, axis=1)
    return approx(shares, abs=1e-3 + 4 * math.sqrt((shares * (1 - shares)).max() / values.size))


def test_a_time_on_a_rough_model():
    T = [[-4, 3, 1], [1, -4, 3], [0.1, 3, -3.1]]
    r = [P([0.5], [-2, 1]), P([], [-1], at_capacity=0.5), P([0.5], [-1, 1], at_capacity=0)]
    jumps = [[0.5, 0.5, 0], [0, 1, 0], [0, 0.5, 0.5]]
    ret = fl.first_return(M(T, [-1, 0.5, -1], r, capacity=3, on_empty=jumps), 2, 2, y=0.5)
    assert ret.time.cdf([1, 1.7, 3]) == approx([0.08708, 0.16833, 0.25773], abs=1e-3)


def test_a_time_on_a_kink():
    T, breaks = [[-0.6, 0.1, 0.5], [0, -1, 1], [0.1, 1, -1.1]], [0.5, 1.5]
    r = [P(breaks, [-1, 0, -1]), P(breaks, [-1, -2, 1], None, 0.5), P(breaks, [0, -1, -0.5], 1)]
    model = M(T, [1, -1, 1], r, capacity=2, on_empty=[[1, 0, 0], [0.5, 0.5, 0], [0, 0, 1]])
    assert fl.first_return(model, 0.5, 0, y=0.5).time.cdf(0.5) == approx(0.03874, rel=1e-2)


def test_paths_keep_an_atom_of_x_at_its_exact_place():
    """With no change of phase, X goes from 1.5 to 2. The paths stop a hair after that."""
    law = fl.transient(edge_model(31125), 0.5, 1.5, 1)
    assert law.cdf(2) - law.cdf(2 - 1e-9) == approx(math.exp(-0.75), abs=1e-3)
    assert PATHS in repr(law)


def test_an_atom_that_dg_smears():
    """X needs a time of 1 in the first phase, and Y falls at every other time."""
    ret = fl.first_return(*SMEARED)
    assert PATHS not in repr(ret)
    assert ret.time.cdf(3) == approx(1, abs=1e-4) and PATHS in repr(ret)
    times = fl.simulate.first_return(*SMEARED[:3], 400_000, y=2, rng=1).time
    assert ret.time.cdf([2.5, 2.999]) == simulated(times, [2.5, 2.999])
    assert ret.time.ppf(0.9) == approx(3, rel=1e-12)


@pytest.mark.sample(1)
@pytest.mark.parametrize(("seed", "time"), [(21029, 2), (22013, 2), (17014, 1), (17014, 4)])
def test_times_on_which_meshes_agree_by_chance(seed, time):
    start = round_model(seed), 0, 0
    runs = fl.simulate.first_return(*start, 400_000, horizon=5, rng=1, y=1)
    assert fl.first_return(*start, y=1).time.cdf([time]) == simulated(runs.time, time)


def test_paths_go_on_until_they_can_check_meshes_that_seem_good_enough():
    """Four coarse meshes claim 6e-4, and are off by 1.5e-3. Much finer ones give these values."""
    time = fl.first_return(round_model(42060), 0, 0, y=1).time
    assert time.cdf([2, 4]) == approx([0.1215, 0.3322], abs=6e-4)


def test_rays_that_branch_often_leave_the_mesh_small_and_the_answer_right():
    start = round_model(44087), 0, 0
    back, runs = fl.first_return(*start, y=1), fl.simulate.first_return(*start, 400_000, 5, 1, y=1)
    assert back.time.cdf([2]) == simulated(runs.time, 2)
    assert back._source.base.work < 3e10


def test_a_mean_time_to_an_overflow_that_coarse_meshes_miss():
    trial = Trial(18205)
    start = trial.model, trial.x, trial.phase, trial.y
    for high in {min(trial.y + step, trial.model.y_capacity) for step in (0.5, 1)}:
        ends = {"buffer": "y", "low": None, "high": high}
        times = fl.simulate.first_exit(*start, **ends, rng=1).time
        noise = 4 * times.std() / math.sqrt(times.size)
        assert fl.first_exit(*start, **ends).time.mean() == approx(times.mean(), 1e-3, noise)


@pytest.mark.sample(0)
def test_a_delay_on_a_rough_model():
    model = round_model(18156)
    rates = [(0, *own.pieces, own.at_zero or 0, own.at_capacity or 0) for own in model.r]
    inflow = np.max(rates, axis=1) + 0.5
    law, (waits, volume) = fl.solve(model).delay(inflow), drops(model, inflow, 1, paths=600)
    points = 0.5, 1, 1.5, 2  # Every drop on one ray waits just 1, and DG smears that atom.
    for point, value in zip(points, law.cdf(points), strict=True):
        truth, noise = mean_by_volume(waits <= point + 1e-9, volume)
        assert value == approx(truth, abs=1e-3 + 4 * noise)
    assert PATHS in repr(law)


@pytest.mark.sample(0)
def test_a_wait_that_drops_at_a_full_buffer_share():
    """While X rises through [1, 1.5], the service is twice as fast. That saves each drop 1/2."""
    r = [P([1, 1.5], [1, 0, 1]), -1]
    model = M([[-0.3, 0.3], [2, -2]], [1, -4], r, capacity=3, y_capacity=3)
    law, (waits, volume) = fl.solve(model).delay([2, 0]), drops(model, [2, 0], 1)
    truth, noise = mean_by_volume(waits <= 2.5 + 1e-9, volume)
    assert mean_by_volume(waits == 2.5, volume)[0] > 0.02
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fl.AccuracyWarning)  # Long paths may stop short of 1e-3.
        assert law.cdf(2.5) == approx(truth, abs=1e-3 + 4 * noise)
    assert PATHS in repr(law)


@pytest.mark.sample(1)
@pytest.mark.parametrize("rules", [{}, {"y_capacity": 1, "while_y_empty": {"c": [2, -1]}}])
def test_drops_on_paths_wait_as_long_as_on_meshes(rules):
    model = M([[-2, 2], [1, -1]], [1, -1], [1, P([1], [-1, -0.5])], capacity=2, **rules)
    law = fl.solve(model).delay([lambda x: 1.5 + x, P([], [0.2], at_zero=1)])
    sampled = next(source_of(law).plan.samples(math.inf, None)).law("W")
    assert sampled.mean() == approx(law.mean(), rel=sampled.moment_error(1))
    assert sampled.moment_error(1) < 0.02
    assert sampled.summed(np.array([0, 0.4]), "cdf", [1]) == approx(law.cdf([0, 0.4], 1), abs=4e-3)


def test_a_capacity_that_y_cannot_get_to():
    r = [P([2], [-1.5, 0.5]), P([2], [1, -2])]
    sol = fl.solve(M([[-0.3, 0.3], [0.7, -0.7]], [-2, 3], r, capacity=7, y_capacity=5))
    assert (sol.y.prob_full, sol.overflow.y, sol.y.sf(4.9)) == (0, 0, 0)


def test_the_summaries_go_on_to_six_digits_while_that_is_cheap():
    paper = fl.models.bandwidth_sharing()
    sol, ret = fl.solve(paper), fl.first_return(paper, 5, "01")
    assert (sol.y.prob_zero, sol.y.mean()) == approx((0.2746017872, 4.78156172), rel=1e-6)
    assert max(sol.error, ret.error, fl.solve(ORDINARY["readme"]).error) < 1e-6


def test_a_smooth_time_needs_no_paths():
    ret = fl.first_return(fl.models.bandwidth_sharing(), 5, "01")
    assert ret.time.cdf(20) == approx(0.72504, abs=1e-4) and PATHS not in repr(ret)


def test_paths_leave_a_result_a_value():
    fresh, used = fl.first_return(*SMEARED), fl.first_return(*SMEARED)
    used.time.cdf([2.5, 7]), used.time.ppf(0.2)
    stored = pickle.dumps(used)
    assert len(stored) < 3000
    points = [2.2, 2.9, 3]
    for other in (used, pickle.loads(stored)):
        assert other.time.cdf(points).tolist() == fresh.time.cdf(points).tolist()


@pytest.mark.sample(1)
@pytest.mark.parametrize("seed", [17003, 17020])
def test_a_cdf_from_meshes_and_paths_is_monotone(seed):
    time = fl.first_return(round_model(seed), 0, 0, y=1, tol=3e-3, max_unknowns=300).time
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fl.AccuracyWarning)  # of its smallest values
        assert (np.diff(time.cdf(np.linspace(0, 3, 3000))) >= 0).all()


@pytest.mark.parametrize("start", [0.5, stats.uniform(0, 1), stats.randint(0, 2)])
def test_a_law_at_an_early_time(start):
    law = fl.transient(M(A, [0, 1]), 2, start, 0)
    rng = np.random.default_rng(1)
    clock = M(A, [0, 1], [-1, -1])
    moved = fl.simulate.first_return(clock, 0, 0, 1_000_000, y=2, rng=rng).x
    levels = moved + (start if start == 0.5 else start.rvs(moved.size, random_state=rng))
    points = [0.5, 1, 1.5, 2, 2.5]
    assert law.cdf(points) == simulated(levels, points)


def test_paths_take_the_phase_at_each_end_apart():
    start, ends = (round_model(15254), 1.5, 1, 1), {"buffer": "y", "high": 2}
    out, runs = (
        fl.first_exit(*start, **ends),
        fl.simulate.first_exit(*start, **ends, n=400_000, rng=1),
    )
    assert out.time.cdf([1]) == simulated(runs.time, 1) and PATHS in repr(out)
    at_low = np.where(runs.at_high, np.inf, runs.time)
    assert out.low.time.cdf([1, 2]) == simulated(at_low, [1, 2])
    assert out.low.time.given().cdf([1]) == simulated(runs.time[~runs.at_high], 1)
    later = np.where(runs.phase == 1, -runs.time, np.inf)
    assert out.time.sf([1], phase=1) == simulated(later, -1 - 2e-9)


def test_a_warning_comes_once_and_never_from_showing():
    with pytest.warns(fl.AccuracyWarning, match="not reached") as seen:
        sol = fl.solve(round_model(17003), tol=1e-9, max_unknowns=150)
    assert seen[0].filename == __file__
    assert "error: below" in repr(sol) and "error" in sol.y._repr_html_() and sol.y.prob_full > 0
    with pytest.warns(fl.AccuracyWarning, match=r"P\(Y ≤ 1\)"):
        first = sol.y.cdf(1)
    assert sol.y.cdf(1) == first


def test_a_warning_about_one_number_does_not_silence_another():
    with pytest.warns(fl.AccuracyWarning):
        law = fl.solve(round_model(17003), tol=1e-9, max_unknowns=150).y
    for phase in (None, 0, 1):
        with pytest.warns(fl.AccuracyWarning, match=r"P\(Y ≤ 1\)"):
            law.cdf(1, phase)
    with pytest.warns(fl.AccuracyWarning, match=r"Y's isf\(0.3\)"):
        level = law.isf(0.3)
    with pytest.warns(fl.AccuracyWarning, match=r"P\(Y > "):
        law.sf(level)


def test_a_quantile_that_falls_short_is_checked_at_the_level_that_is_returned(monkeypatch):
    checked, tails_at = [], distribution._tails_at

    def recorded(pick, base, measure, levels, tails):
        checked.extend(levels)
        return tails_at(pick, base, measure, levels, tails)

    monkeypatch.setattr(distribution, "_tails_at", recorded)
    law = fl.solve(round_model(17005), tol=1e-6, max_unknowns=1000).y
    with pytest.warns(fl.AccuracyWarning):
        assert law.isf(0.5) in checked


def test_paths_cannot_vouch_for_a_rare_quantile_on_their_highest_atom():
    """Y(1) is 1, except for a chance of 1e-7 that is spread up to 2."""
    model = M([[-1e-7, 1e-7], [0, 0]], [0, 0], [1, 2], capacity=1)
    law = fl.transient(model, 1, 0, 0, max_unknowns=30).y
    assert law.isf(0.01) == 1
    for q in (1e-8, 1e-9):
        with pytest.warns(fl.AccuracyWarning, match="from paths"):
            law.isf(q)


def test_the_calibration_of_generic_models_runs():
    _, rows = calibration.measure(7021)
    assert rows and all(ratio < 10 or has_warned for *_, ratio, has_warned in rows)


def stop_after(changes):
    history = History(1)
    for k, value in enumerate(np.cumsum([0, *changes])):
        history.add(round(200 * 1.5**k), np.array([[value]]), np.zeros(1), np.zeros(1))
    return history.stops(history.errors(False), np.array([1e-6]), gain=32)[0]


def test_the_stopping_rule():
    assert stop_after([1e-4, 1e-6, 1e-8]) == Stop.SETTLED
    assert stop_after([1.2e-5, 8e-6, 5e-6]) == Stop.BUDGET
    assert stop_after([1e-4, 1e-4, 1e-9]) == Stop.BUDGET  # The last two may agree by chance.
    assert stop_after([1.2e-3, 8e-4, 5e-4]) == Stop.TOO_SLOW
