"""Plots, summaries and widgets, without a browser."""

import gc
import io

import ipywidgets
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from pytest import approx

import fluidlib as fl
from tests.ordinary_models import ORDINARY

NASTY = ["<script>alert(1)</script>", r"_$\nonsense{$"]
MODEL = fl.Model([[-2, 2], [1, -1]], [1, -1], [1, -1], NASTY, capacity=2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_atoms_are_drawn_as_atoms_and_jumps_as_jumps():
    law = fl.solve(MODEL, fl.Mesh([0, 0.5, 1, 2], 0)).x
    curve, dots = law.plot(upto=2).lines
    assert dots.get_xdata().tolist() == [0, 2]
    assert dots.get_ydata() == approx([law.prob_zero, law.sf(2 - 1e-12)])
    steps = np.diff(curve.get_ydata())
    assert np.isnan(curve.get_ydata()).sum() == 2 and np.nanmax(np.abs(steps)) < 1e-12


@pytest.mark.parametrize("kind", ["pdf", "cdf", "sf"])
def test_laws_overlay_in_their_own_colours_and_leave_settings_alone(kind):
    plt.figure()
    settings = dict(matplotlib.rcParams)
    runs = fl.simulate.stationary(MODEL, 50, 100, rng=1)
    ax = fl.solve(MODEL).x.plot(kind=kind, phase=NASTY[1])
    for law in (fl.classical.stationary(MODEL), runs.x):
        assert law.plot(ax, kind=kind, phase=NASTY[1]) is ax
    ax.figure.savefig(io.BytesIO())  # mathtext would choke on the label
    fl.simulate.path(MODEL, 5, rng=1).plot().savefig(io.BytesIO())
    fl.plotting.joint_density(fl.solve(fl.models.bandwidth_sharing())).figure.savefig(io.BytesIO())
    assert len({line.get_color() for line in ax.lines}) == 3
    assert dict(matplotlib.rcParams) == settings


def test_the_joint_picture_has_x_across_and_y_up():
    sol = fl.solve(fl.models.bandwidth_sharing())
    (image,) = fl.plotting.joint_density(sol, upto=(6, 20)).images
    shown = image.get_array()
    assert image.origin == "lower" and list(image.get_extent()) == [0, 6, 0, 20]
    for row, column in ((10, 70), (70, 10)):
        x, y = 6 * (column + 0.5) / shown.shape[1], 20 * (row + 0.5) / shown.shape[0]
        assert shown[row, column] == approx(sol.pdf(x, y), rel=0.02)


@pytest.mark.parametrize("kind", ["pdf", "cdf", "sf"])
def test_a_curve_is_the_law_that_it_names(kind):
    law = fl.solve(MODEL).x
    v, drawn = law.plot(kind=kind, phase=1).lines[0].get_data()
    assert drawn == approx(
        getattr(fl.classical.stationary(MODEL), kind)(v, 1), abs=2e-3, nan_ok=True
    )


@pytest.mark.parametrize("kind", ["cdf", "sf"])
def test_the_jumps_of_a_distribution_function_are_drawn(kind):
    law = fl.solve(MODEL).x
    (jumps,) = law.plot(kind=kind, upto=2).collections
    heights = [abs(top[1] - bottom[1]) for bottom, top in jumps.get_segments()]
    assert heights == approx([law.prob_zero, law.prob_full])


def test_a_path_is_drawn_as_it_was_simulated():
    path = fl.simulate.path(fl.models.tandem(), 10, rng=1)
    for ax, values in zip(path.plot().axes, (path.phase, path.x, path.y), strict=True):
        assert np.array_equal(ax.lines[0].get_data(), [path.time, values])


@pytest.mark.sample(2)
@pytest.mark.parametrize("name", [name for name in ORDINARY if name != "many"])
def test_the_joint_picture_has_its_lines_and_no_holes_or_speckle(name):
    sol = fl.solve(ORDINARY[name], tol=1e-4)
    ax = fl.plotting.joint_density(sol)
    image, labels = ax.images[0], [text.get_text() for text in ax.get_legend().texts]
    on_floor = [float(own[-5:]) for own in labels if ", 0):" in own or "Y = 0:" in own]
    in_view = sol.cdf(ax.get_xlim()[1], 0)
    assert in_view - 2e-3 < sum(on_floor) < sol.y.prob_zero + 2e-3 and "on rays" in labels[-1]
    assert any(line.get_gid() == "ray" for line in ax.lines)
    colours = image.norm(image.get_array()).clip(0, 1)
    assert (
        np.abs(np.diff(np.ma.getmaskarray(colours) * 1, axis=0)).sum(axis=0).max() <= 2
    )  # one band a column
    assert np.mean(np.abs(np.diff(colours, 2, axis=1)) > 0.1) < 0.02


def test_mass_in_a_corner_is_not_drawn_along_an_edge():
    ax = fl.plotting.joint_density(fl.solve(ORDINARY["readme"], tol=1e-3))
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels[0] == "at (0, 0): 0.235" and not any("Y = 0" in label for label in labels)
    (along_x_zero,) = ax.collections
    widths = along_x_zero.get_linewidths()
    assert widths[-1] < widths[0] / 2


@pytest.mark.parametrize("unit", [1, 1e6])
def test_the_overview_has_room_for_its_legend_and_its_labels(unit):
    speeds, buffers = [unit] * 3, [4 * unit] * 2
    sol = fl.solve(fl.models.production_line(speeds=speeds, buffers=buffers), tol=1e-3)
    figure = fl.plotting.overview(sol)
    figure.draw_without_rendering()
    joint, box = figure.axes[2], figure.get_tightbbox()
    assert len({tuple(own.get_color()[0]) for own in joint.collections}) == 4
    assert not joint.get_legend().get_window_extent().overlaps(joint.bbox)
    assert min(box.min) >= 0 and (box.max <= figure.get_size_inches()).all()


def test_one_buffer_is_drawn_alone():
    def queue(capacity=2.0):
        return fl.Model([[-2, 2], [1, -1]], [1, -1], capacity=capacity)

    explorer = fl.widgets.Explorer(queue, meanings={"capacity": "size of the tank"})
    explorer.simulate()
    assert "Y" not in "".join(explorer.facts) and "overflow rate of X" in explorer.facts
    assert "simulated E[X]" in explorer.facts
    assert explorer.controls["capacity"].description == "size of the tank, capacity"
    assert len(fl.plotting.overview(fl.solve(queue())).axes) == 2
    assert len(fl.simulate.path(queue(), 5, rng=1).plot().axes) == 2


def test_options_of_the_joint_picture_and_choices_as_a_tuple():
    ax = fl.plotting.joint_density(fl.solve(fl.models.tandem()), vmin=1e-4, aspect="equal")
    assert ax.images[0].norm.vmin == 1e-4 and ax.get_aspect() == 1
    ((x, y),) = (line.get_data() for line in ax.lines if line.get_gid() == "ray")
    assert y == approx(0.6 * x)
    panel = fl.widgets.Panel(lambda figure, axis="y": {"axis": axis}, {"axis": ("x", "y")})
    assert panel.facts == {"axis": "y"}


def test_degenerate_laws_can_be_drawn():
    sol = fl.solve(fl.Model(0, -1, -1))
    for law in (sol.x, sol.y, fl.first_return(fl.Model(0, -1, -1), 0, 0).time):
        assert law.plot().lines[1].get_ydata() == approx([1])
    assert fl.plotting.joint_density(sol).texts[0].get_text() == "no joint density"


def test_summaries():
    assert "<script>" not in MODEL._repr_html_() and "&lt;script&gt;" in MODEL._repr_html_()
    sol = fl.solve(fl.models.bandwidth_sharing())
    assert "E[Y]: 4.7816" in repr(sol) and "4.7816" in sol._repr_html_()
    many = fl.models.bandwidth_sharing(sources1=20, sources2=20)
    assert len(repr(many)) < 200 and many._repr_html_().count("<tr>") < 20


def test_explorer_follows_its_sliders_into_instability_and_back():
    explorer = fl.widgets.bandwidth_explorer()
    first = explorer._image.value
    explorer.controls["alpha2"].value = 11
    assert not explorer.facts and explorer._image.layout.visibility == "hidden"
    assert "Y is unstable (drift +0.1447)" in explorer._text.value
    explorer.controls["alpha2"].value = 16
    assert explorer.facts["E[Y]"] == "13.84" and "unstable" not in explorer._text.value
    assert explorer._image.layout.visibility == "visible" and explorer._image.value != first

    namespace = {}
    exec(explorer.code, namespace)
    assert namespace["sol"].y.mean() == approx(13.84004749, rel=1e-4)

    explorer._button.click()
    value, stderr = map(float, explorer.facts["simulated P(Y = 0)"].split("±"))
    assert value == approx(0.13745, abs=4 * stderr)
    explorer.controls["alpha2"].value = 22
    assert "simulated E[Y]" not in explorer.facts and not explorer._button.disabled


def test_explorer_leaks_no_figures():
    explorer = fl.widgets.Explorer(fl.models.tandem, tol=1e-2)

    def figures():
        gc.collect()
        return sum(isinstance(thing, Figure) for thing in gc.get_objects())

    before = figures()
    for mu2 in (1.5, 1.6, 1.7):
        explorer.controls["mu2"].value = mu2
    assert explorer.facts and figures() <= before and not plt.get_fignums()


def test_panel_shows_every_warning_once():
    def draw(figure, tol=1e-9):
        for _ in range(2):
            fl.solve(fl.models.tandem(), tol=tol, max_unknowns=99)
        fl.simulate.stationary(fl.models.bandwidth_sharing(alpha2=12.6), horizon=200, rng=1)

    text = fl.widgets.Panel(draw, {"tol": [1e-9]})._text.value
    assert text.count("was not reached") == 1 and "Y is still growing" in text


def test_panel_shows_any_failure_as_text():
    def draw(figure, text="ok"):
        if text != "ok":
            raise KeyError(text)
        return {NASTY[0]: NASTY[0]}

    panel = fl.widgets.Panel(draw, {"text": ["ok", NASTY[0]]})
    assert "<script>" not in panel._text.value and "image/png" in panel._repr_mimebundle_()
    panel.controls["text"].value = NASTY[0]
    assert "This setting failed" in panel._text.value and "<script>" not in panel._text.value
    assert "image/png" not in panel._repr_mimebundle_()
    with pytest.raises(fl.ModelError, match="low, high"):
        fl.widgets.Panel(draw, {"text": 3})


def test_an_atom_stays_visible_beside_a_tall_density():
    ax = fl.solve(fl.models.coral_reef()).y.plot()
    curve, dot = ax.lines
    height = (dot.get_transform() - ax.transAxes).transform(dot.get_xydata())[0, 1]
    assert height == approx(0.349, abs=1e-3) and ax.texts[0].get_text() == "0.349"
    *ticks, title = (text for text in ax.texts if text.get_gid() == "scale")
    assert [(own.xy[1], own.get_text()) for own in ticks] == [(0, "0"), (0.5, "½"), (1, "1")]
    assert "probability" in title.get_text()
    assert np.interp(1, *curve.get_data()) > 0.25 * ax.get_ylim()[1]  # and the rest is not flat


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", fl.models.__all__)
def test_explorer_on_the_gallery_and_its_code_draws_the_same(name):
    explorer = fl.widgets.Explorer(getattr(fl.models, name))
    assert explorer.facts and explorer.controls and not explorer._notes
    assert all(widget.description != key for key, widget in explorer.controls.items())
    assert ("throughput" in explorer.facts) == ("drift of Y" not in explorer.facts)
    namespace, picture = {}, io.BytesIO()
    exec(explorer.code, namespace)
    with fl.plotting.style():
        namespace["figure"].savefig(picture, format="png", dpi=100)
    ours, shown = (
        plt.imread(io.BytesIO(png)) for png in (picture.getvalue(), explorer._image.value)
    )
    assert np.abs(ours - shown).mean() < 2e-3


def test_explorer_answers_its_own_warning():
    explorer = fl.widgets.Explorer(lambda: ORDINARY["three"], tol=1e-4)
    assert 'role="alert"' in explorer._text.value and "max_unknowns = 400" in explorer._text.value
    explorer.settings["tol"].value = 1e-2
    assert explorer.facts and 'role="alert"' not in explorer._text.value


def test_sliders_for_any_default():
    def build(drain=-1.0, tilt=0, rates=(2, 1)):
        return fl.Model([[-rates[0], rates[0]], [rates[1], -rates[1]]], [1, -1], [1 + tilt, drain])

    explorer = fl.widgets.Explorer(build)
    ranges = {name: (w.min, w.value, w.max) for name, w in explorer.controls.items()}
    assert ranges == {
        "drain": (-2, -1, -0.25),
        "tilt": (-1, 0, 1),
        "rates[0]": (0.5, 2, 4),
        "rates[1]": (0.25, 1, 2),
    }
    explorer.controls["rates[0]"].value = 3
    assert explorer.facts["P(Y = 0)"] == "0.5000" and "rates=[3.0, 1.0]" in explorer.code


def test_a_panel_is_busy_while_it_draws():
    panel = fl.widgets.Panel(lambda figure, k=1: None, {"k": [1, 2]})
    seen = []
    panel._busy.layout.observe(lambda change: seen.append(change.new), "visibility")
    panel.controls["k"].value = 2
    assert seen == ["visible", "hidden"]


def test_close_releases_every_widget():
    def alive():
        return {key for key, widget in ipywidgets.widgets.widget._instances.items() if widget.comm}

    before = alive()
    fl.widgets.Explorer(fl.models.tandem, tol=1e-2).close()
    assert alive() == before


def test_the_explorers_code_prints_its_readouts(capsys):
    exec(fl.widgets.bandwidth_explorer().code, {})
    printed = capsys.readouterr().out
    for readout in ("P(Y = 0): 0.2746", "E[Y]: 4.78", "quantile of Y: 36.", "of Y: -0.50299"):
        assert readout in printed


def test_the_explorers_code_runs_for_infinity_and_numpy_numbers():
    choices = {"capacity": [np.inf, 2], "mu2": list(np.array([1.4, 1.5]))}
    explorer, namespace = fl.widgets.Explorer(fl.models.tandem, choices), {}
    exec(explorer.code, namespace)
    assert namespace["sol"].y.mean() == pytest.approx(1, rel=1e-3)


@pytest.mark.sample(0)
def test_an_overview_leaves_no_trace_of_the_one_that_it_replaces():
    def pixels(*cases):
        figure = Figure((9.6, 3.5))
        canvas = FigureCanvasAgg(figure)
        for sol, runs in cases:
            fl.plotting.overview(sol, runs, figure)
            canvas.draw()
        return np.asarray(canvas.buffer_rgba())

    line, alone = fl.models.production_line(), fl.Model([[-2, 2], [1, -1]], [1e6, -1e6])
    simulated = fl.solve(line, tol=1e-3), fl.simulate.stationary(line, 50, rng=1)
    tandem, single = (fl.solve(fl.models.tandem(), tol=1e-3), None), (fl.solve(alone), None)
    assert np.array_equal(pixels(simulated, tandem), pixels(tandem))
    assert np.array_equal(pixels(tandem, single, simulated), pixels(simulated))
    on_a_line = fl.solve(fl.Model([[-2, 2], [1, -1]], [1, -1], [1, -1]), tol=1e-3), None
    assert np.array_equal(pixels(tandem, on_a_line, simulated), pixels(simulated))
    assert np.array_equal(pixels(tandem, on_a_line), pixels(simulated, on_a_line))


def test_a_narrow_range_of_colours_still_has_a_scale():
    ax = fl.plotting.joint_density(fl.solve(fl.models.tandem(), tol=1e-3), vmin=0.002, vmax=0.06)
    assert [t for t in ax.images[0].colorbar.get_ticks() if 0.002 < t < 0.06] == [0.003, 0.01, 0.03]
