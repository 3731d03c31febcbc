import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb

import lattraj as lt
from lattraj.report.formula_names import short_name
from lattraj.report.plots.parameters import coefficients
from lattraj.report.plots.style import text


@pytest.mark.parametrize("count", [2, 8, 9, 50])
def test_each_state_has_its_own_colour(count):
    assert len(set(lt.state_colors([str(n) for n in range(count)]).values())) == count


def test_labels_keep_their_ends_and_lose_control_characters():
    assert text("tundra " * 20 + "wet") != text("tundra " * 20 + "dry")
    assert text("a\x1b\nb") == "a b"


def test_heat_maps_have_the_first_state_in_rows(good_fit):
    table = lt.transitions(good_fit)
    fitted, observed = lt.plot_transitions(table, off_diagonal=True).axes
    for ax, name in (fitted, "mean"), (observed, "observed"):
        written = {tuple(np.round(t.get_position()[::-1])): t.get_text() for t in ax.texts if "%" in t.get_text()}
        assert written == {(a, b): f"{table[name][a, b].item():.1%}" for a, b in np.ndindex(3, 3) if a != b}


def test_subplots_have_the_colours_of_their_states(good_fit):
    study = good_fit.study
    plot, colors = study.plots["plot"].iloc[4], lt.state_colors(study.states)
    order = study.sites.query("plot == @plot")["subplot"]
    for ax in lt.plot_subplots(study, plot=plot).axes:
        seen = study.observations.query(f"plot == @plot and year == {ax.get_title()}").set_index("subplot")["state"]
        assert [to_hex(face) for face in ax.collections[0].get_facecolor()] == [colors[s] for s in seen[order]]


def test_the_regions_hold_the_papers_worked_points():
    states = ["Shrub", "Forest", "Barren"]
    picture = lt.plot_path([[-0.4, 0.8], [-0.2, -2]], states).axes[0].images[0]
    pixels, (left, right, bottom, top) = picture.get_array(), picture.get_extent()
    for x, y, state in (-0.5, 0.9, "Forest"), (-0.3, -2, "Barren"), (1, -2, "Shrub"):
        pixel = pixels[int((y - bottom) / (top - bottom) * len(pixels)), int((x - left) / (right - left) * len(pixels))]
        np.testing.assert_allclose(pixel, 0.55 + 0.45 * np.array(to_rgb(lt.state_colors(states)[state])))


def test_coefficients_are_divided_by_their_own_draws_scale(good_fit):
    posterior, latent = good_fit.posterior, good_fit.latent
    expected = (posterior["alpha"].sel(initial_term="slope") / posterior["latent_scale"]).to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(coefficients(good_fit, "start")["slope"], expected)

    tree = good_fit.tree.copy()
    tree["posterior"] = posterior.drop_vars("alpha")
    scale = posterior["latent_scale"].to_numpy()[latent["chain"], latent["draw"]]
    thinned = coefficients(lt.Fit(tree, good_fit.study, good_fit.terms), "start")["slope"]
    np.testing.assert_allclose(thinned, latent["alpha"].sel(alpha_column="slope") / scale[:, None])


@pytest.mark.parametrize(
    ("column", "name"),
    [
        ("initial(bs(lon, df=1) + bs(lat, df=1))[bs(lat, df=1)[1]]", "initial(lat)"),
        ("initial(temp):total(diff(temp)+diff(cmi))[diff(cmi)]", "initial(temp):total(diff(cmi))"),
        ("initial(temp*soil)[temp:soil[T.clay]]", "initial(temp:soil[T.clay])"),
        ("bs(slope, df=4)[1]", "bs(slope, df=4)[1]"),
    ],
)
def test_a_coefficients_title_leaves_out_the_rest_of_its_formula(column, name):
    assert short_name(column) == name


def test_traces_show_the_value_that_mixes_worst(good_fit):
    tree, alpha = good_fit.tree.copy(), good_fit.posterior["alpha"].copy()
    alpha.loc[{"chain": 0, "stick": "State 2", "initial_term": "slope"}] += 50
    tree["posterior"] = good_fit.posterior.assign(alpha=alpha)
    figure = lt.plot_traces(lt.Fit(tree, good_fit.study, good_fit.terms), var_names=["alpha"])
    assert figure.axes[0].get_title() == "alpha[State 2, slope]"


def test_the_trace_of_a_stuck_chain_is_drawn(good_fit):
    tree = good_fit.tree.copy()
    tree["posterior"] = good_fit.posterior.isel(chain=[0], draw=[0] * 10).assign_coords(draw=range(10))
    figure = lt.plot_traces(lt.Fit(tree, good_fit.study, good_fit.terms), var_names=["phi"])
    assert np.ptp(figure.axes[0].lines[0].get_ydata()) == 0


def test_a_difference_of_scenarios_is_signed(good_fit):
    with pytest.warns(lt.LattrajWarning):
        warm, plain = (lt.project(good_fit, years=60, every=30, draws=20, change={"temp": t}) for t in (30, 0))
    difference = lt.compare_scenarios(warm, plain)
    low, high = lt.plot_scenario_transitions(difference).axes[0].collections[0].get_clim()
    assert low == -high == -np.abs(difference["transitions"].sel(summary="mean")).max()
    line = lt.plot_scenario(difference).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), 100 * difference["cover"].sel(summary="mean", state="State 1"))


def test_calibration_leaves_out_empty_bins():
    table = pd.DataFrame({"model": "markov", "count": [5, 0], "predicted": [0.1, np.nan], "observed": [0.2, np.nan]})
    assert lt.plot_calibration(table).axes[0].lines[0].get_xydata().tolist() == [[0.1, 0.2]]


def test_misspelt_names_get_the_nearest(good_fit):
    with pytest.raises(lt.InputError, match="Did you mean 'sigma_xi'"):
        lt.plot_ranks(good_fit, var_names=["sigma_xl"])
    with pytest.raises(lt.InputError, match="Did you mean 'P07'"):
        lt.plot_trajectory(good_fit, plot="p07")


def test_the_prior_is_drawn_against_the_posterior(good_fit):
    with pytest.raises(lt.InputError, match="no draws from its prior"):
        lt.plot_prior_posterior(good_fit)
    tree = good_fit.tree.copy()
    tree["prior"] = 10 * good_fit.posterior[["phi"]]
    (ax,) = lt.plot_prior_posterior(lt.Fit(tree, good_fit.study, good_fit.terms)).axes
    prior, posterior = (np.median(line.get_xdata()) for line in ax.lines)
    assert ax.get_xscale() == "log" and prior / posterior == pytest.approx(10, rel=0.2)
