import numpy as np
import pytest
from matplotlib.figure import Figure

import mdpsolve
from mdpsolve import Network, plots
from tests.cases import load, path, point


@pytest.mark.parametrize("kind", ["network", "regions", "departures", "bounds", "path"])
@pytest.mark.parametrize(("suffix", "mark"), [("png", b"PNG"), ("svg", b"<svg"), ("pdf", b"%PDF")])
def test_every_picture_in_every_format_with_awkward_names(cli, tmp_path, kind, suffix, mark):
    names = [r"$\nosuch{$", "_é & <b>"]
    Network([point(name, 0.1, 1) for name in names], [names], switching_rate=1).save(
        tmp_path / "m.toml"
    )
    run = cli("plot", kind, tmp_path / "m.toml", "--out", tmp_path / f"p.{suffix}")
    assert (run.status, run.err) == (0, "")
    assert mark in (tmp_path / f"p.{suffix}").read_bytes()[:400]


def test_regions_show_the_policys_actions_on_the_given_axes():
    network, ax = load("three_points"), Figure().subplots()
    assert (
        plots.switching_regions(network, "1-stop", node=5, queues=[3, 1], max_jobs=4, ax=ax) is ax
    )
    policy, codes = mdpsolve.make_policy(network, "1-stop"), ax.collections[0].get_array()
    for first, third in np.ndindex(5, 5):
        assert "546"[codes[first, third]] == policy.action(5, (first, 0, third))


def test_ties_are_not_departures():
    optimum = mdpsolve.solve(load("homogeneous"), rtol=1e-6)
    assert "\n0.0% of its time" in plots.departures(optimum, "2-stop").get_title()
    assert "\n0.0% of its time" not in plots.departures(optimum, "polling").get_title()


def test_bounds_draw_the_history():
    optimum = mdpsolve.solve(load("three_points"), rtol=1e-5)
    assert list(plots.bounds(optimum).lines[0].get_ydata()) == [
        step.upper for step in optimum.history[1:]
    ]


def test_refusals(cli, tmp_path):
    assert (
        "must end in .png"
        in cli("plot", "network", path("detour"), "--out", tmp_path / "p.jpg").err
    )
    assert (
        "two different"
        in cli("plot", "regions", path("detour"), "--queue", 1, "--out", tmp_path / "p.png").err
    )


def test_results_show_as_tables_in_which_names_stay_text():
    network = Network([point("<script>$x$", 0.1, 1)])
    shown = mdpsolve.evaluate(network, "polling")._repr_html_()
    assert "&lt;script&gt;<span>$</span>x" in shown
    results = mdpsolve.solve(network), mdpsolve.compare(network), mdpsolve.simulate(network, "dvo")
    for result in (*results, mdpsolve.solve(network.to_mdp(20))):
        assert "<td>average_cost</td><td>0.11" in result._repr_html_()
