import warnings

import matplotlib.pyplot as plt
from helpers import codes
from matplotlib.figure import Figure

import instar
from instar.reporting.plots import layout
from instar.reporting.plots.fonts import fit_fonts

IN_ANOTHER_FONT = "\u1d81"
"""A letter that Matplotlib ships in STIX but not in its default font."""
IN_NO_FONT = "\U00011f04"
"""A letter of Kawi."""


def test_dollars_in_a_unit_of_time_stay_text(tmp_path):
    model = instar.from_matrix([[0, 4], [0.3, 0.2]], time_unit=r"$\nosuch$", initial=[1, 1])
    instar.simulate(model, until=3).save(tmp_path / "a.png")
    assert (tmp_path / "a.png").stat().st_size


def test_other_scripts_find_a_font_or_are_spelled_out():
    figure = Figure()
    axes = figure.add_subplot(title=IN_ANOTHER_FONT)
    axes.set_yticks([0, 1], [IN_ANOTHER_FONT, IN_NO_FONT])
    assert fit_fonts(figure) == IN_NO_FONT
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of each character that it cannot draw
        figure.draw_without_rendering()
    assert [label.get_text() for label in axes.get_yticklabels()] == [IN_ANOTHER_FONT, "<11F04>"]


def test_a_missing_font_is_reported():
    model = instar.from_matrix([[0, 4], [0.3, 0.2]], stages=["a", "\U00030000"], initial=[1, 1])
    result = instar.simulate(model, until=3)
    plt.close(result.plot())
    assert "missing_font" in codes(result)


def test_powers_of_ten_are_written_as_plain_text():
    figure = Figure()
    axes = figure.add_subplot(xscale="log", yscale="log", xlim=(1.5e-12, 4.5e-12), ylim=(0.1, 100))
    layout.simplify_log_axes(figure)
    assert {"10⁻¹", "10⁰", "10²"} <= {label.get_text() for label in axes.get_yticklabels()}
    minor = {label.get_text() for label in axes.get_xticklabels(minor=True)}
    assert "3\N{MULTIPLICATION SIGN}10⁻¹²" in minor


def test_a_fixed_title_stays_clear_of_a_common_factor():
    figure = Figure()
    axes = figure.add_subplot(ylim=(0, 5e9))
    title = axes.set_title("Numbers", loc="left")
    layout.fix_titles(figure)
    figure.draw_without_rendering()
    assert not title.get_window_extent().overlaps(axes.yaxis.offsetText.get_window_extent())
