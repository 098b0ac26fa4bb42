import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

from tgvlib import plots


@pytest.fixture(autouse=True)
def _house_style():
    with mpl.rc_context():
        plots.use_style()
        yield
    plt.close("all")


def test_figures_are_opaque():
    figure, _ = plots.panels()
    figure.canvas.draw()
    assert tuple(np.asarray(figure.canvas.buffer_rgba())[0, 0]) == (255, 255, 255, 255)


def test_images_share_one_scale_and_leave_spare_panels_empty():
    named = {name: np.full((4, 6), level) for level, name in enumerate("abc")}
    figure = plots.images(named, columns=2, limits=(-1, 3), colorbar="error")
    *shown, spare, bar = figure.axes
    assert [axes.get_title() for axes in shown] == list(named)
    for axes, values in zip(shown, named.values(), strict=True):
        np.testing.assert_array_equal(axes.images[0].get_array(), values)
        assert axes.images[0].get_clim() == (-1, 3)
    assert not spare.axison
    assert bar.get_ylabel() == "error"


def test_signals_accept_images_of_one_row():
    row = np.arange(5.0)[None]
    (axes,) = plots.signals({"result": row}, data=row + 1, truth=row + 2).axes
    assert [line.get_ydata()[0] for line in axes.lines] == [1, 2, 0]


def test_staggered_grids_put_each_field_on_its_sites():
    lines = {line.get_label(): line for a in plots.staggered_grids().axes for line in a.lines}
    offsets = {
        name: set(map(tuple, line.get_xydata()[:, ::-1] % 1)) for name, line in lines.items()
    }
    assert offsets == {
        "$u$": {(0, 0)},
        "$w^1$": {(0.5, 0)},
        "$w^2$": {(0, 0.5)},
        "$p^1$": {(0, 0)},
        "$p^2$": {(0.5, 0.5)},
        "$p^3$": {(0, 0)},
    }


def test_stencil_writes_each_weight_in_its_pixel():
    weights = np.zeros((3, 4))
    weights[0, 2], weights[1, 2] = -1, 1
    _, axes = plots.stencil("w1", (0, 2), weights, np.ones((3, 4), dtype=bool)).axes
    written = {text.get_position(): text.get_text() for text in axes.texts}
    assert written == {(2, 0): "−1", (2, 1): "+1"}
    assert axes.lines[0].get_xydata().tolist() == [[2, 0.5]]


@pytest.mark.parametrize(("shape", "written"), [((2, 3, 3, 3), 9), ((3, 5, 7, 7), 0)])
def test_filter_bank_has_a_row_per_component(shape, written):
    bank = np.random.default_rng(0).normal(size=shape)
    *grid, _ = plots.filter_bank(bank, "K").axes
    for axes, taps in zip(grid, bank.reshape(-1, *shape[2:]), strict=True):
        np.testing.assert_array_equal(axes.images[0].get_array(), taps)
        assert len(axes.texts) == written


def test_filter_bank_refuses_a_single_filter():
    with pytest.raises(ValueError, match="components, filters"):
        plots.filter_bank(np.ones((3, 3)), "K")


def test_error_curves_fit_the_finest_grids_and_skip_missing_points():
    sizes = np.array([4, 8, 16, 32, 64])
    curves = {"a": [9, *-(sizes[1:] ** -2.0)], "b": [*1 / sizes[:4], np.nan], "c": [np.nan] * 5}
    (axes,) = plots.error_curves(sizes, {"title": curves}).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["2.0", "1.0"]
    np.testing.assert_allclose(axes.lines[0].get_xydata()[-1], [1 / 64, 1 / 64**2])
    (axes,) = plots.error_curves(sizes, {"too few": {"d": [1, *[np.nan] * 4]}}).axes
    assert axes.get_legend().get_texts() == []


def test_filter_tiles_put_each_tap_in_its_place():
    bank = np.arange(54.0).reshape(2, 3, 3, 3)
    _, axes = plots.panels()
    drawn = plots.filter_tiles(axes, bank, "L", largest=60)
    assert drawn.get_clim() == (-60, 60)
    for component, strip in enumerate(np.split(drawn.get_array(), 2)):
        for number, tile in enumerate(np.split(strip, 3, axis=1)):
            np.testing.assert_array_equal(tile[1:-1:4, 1:-1:4], bank[component, number])
    with pytest.raises(ValueError, match="components, filters"):
        plots.filter_tiles(axes, bank[0], "L")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.uint32])
@pytest.mark.parametrize("shape", [(4, 6), (4, 6, 3)])
@pytest.mark.parametrize("draw", [plots.images, plots.photographs])
def test_integer_images_are_drawn_as_denoise_reads_them(draw, shape, dtype):
    shares = np.random.default_rng(0).random(shape)
    picture = (shares * np.iinfo(dtype).max).astype(dtype)
    drawn = draw({"picture": picture}).axes[0].images[0]
    np.testing.assert_allclose(drawn.get_array(), shares, atol=1 / 255)
    assert drawn.get_clim() == (0, 1)


def test_masks_and_integers_with_limits_are_drawn_as_they_are():
    _, axes = plots.panels()
    counts = np.arange(6).reshape(2, 3)
    np.testing.assert_array_equal(plots.image(axes, counts, limits=(0, 5)).get_array(), counts)
    np.testing.assert_array_equal(plots.image(axes, counts % 2).get_array(), counts % 2)


def test_what_is_compared_differs_in_colour_and_a_family_shares_one():
    compared = "TV", "standard", "handcrafted-1-3", "handcrafted-4-4", "natural", "natural-best"
    compared += "synthetic-4-4-a01", "deblur-4-4", "non-local means", "BM3D"
    assert len({plots.colour(name) for name in compared}) == len(compared)
    assert plots.colour("natural-1-3-s10") == plots.colour("`natural`, 27 dB")
    assert plots.colour("natural-16-16-s10") == plots.colour("natural-best")
    assert plots.colour("mine.npz") == "#56B4E9"  # in every process, unlike hash()


def test_a_scheme_keeps_its_colour_wherever_it_stands_among_the_curves():
    curves = {name: [1, 0.5] for name in ("mine", "handcrafted-4-4", "standard")}
    for figure in (plots.signals(curves), plots.error_curves([4, 8], {"title": curves})):
        mine, *schemes = (line.get_color() for axes in figure.axes for line in axes.lines)
        assert schemes == [plots.colour("handcrafted-4-4"), plots.colour("standard")]
        assert mine not in schemes
