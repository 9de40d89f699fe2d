import numpy as np
import pytest
from matplotlib.figure import Figure

import mdpsolve
from mdpsolve import Network, plots
from tests.cases import ROOT, load, path, point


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


def test_optimal_regions_are_right_in_rare_states_too():
    network, view = load("machine_shop"), {"queues": ["bracket", "housing"]}
    optimum = mdpsolve.solve(network)
    # The best that the first demand point can do is to serve, as a far larger box confirms.
    roomy = plots.switching_regions(network, mdpsolve.solve(network, truncate=30), **view)
    expected = [[1] + [0] * 12] * 13
    assert roomy.collections[0].get_array().tolist() == expected
    assert "at most 30 jobs" in roomy.get_title("left")
    settled = plots.switching_regions(network, optimum, **view)
    assert settled.collections[0].get_array().tolist() == expected
    # The certified table does not reach that far, and its fallback must not pass for optimal.
    table = plots.switching_regions(network, optimum.policy, **view)
    assert table.collections[0].get_array().mask[12, 12]
    assert table.get_legend().get_texts()[-1].get_text() == "beyond the table"


def test_a_picture_of_the_wrong_kind_of_thing_is_refused():
    network = load("detour")
    with pytest.raises(mdpsolve.InputError, match="optimum must be an Optimum, not Network"):
        plots.departures(network, "2-stop")
    with pytest.raises(mdpsolve.InputError, match="network must be a Network, not Optimum"):
        plots.network(mdpsolve.solve(network))


def test_a_pdf_has_no_type_3_font_and_missing_letters_are_explained(cli, tmp_path):
    Network([point("旋盤", 0.1, 1)]).save(tmp_path / "m.toml")
    run = cli("plot", "network", tmp_path / "m.toml", "--out", tmp_path / "p.pdf")
    assert (run.status, run.err.count("\n"), "the font lacks" in run.err) == (0, 1, True)
    assert b"/Type3" not in (tmp_path / "p.pdf").read_bytes()


def test_pictures_and_lists_of_results_show_in_a_notebook():
    network = load("detour")
    assert plots.network(network)._repr_png_().startswith(b"\x89PNG")
    assert "<th>holds</th>" in mdpsolve.recheck(mdpsolve.solve(network))._repr_html_()
    assert "<td>fails</td>" in mdpsolve.verify(network, "pathwise-consistency")._repr_html_()


def test_shortened_names_stay_distinct():
    names = [f"the milling machine number {number} in the eastern hall" for number in "AB"]
    network = Network([point(name, 0.1, 1) for name in names], [names], switching_rate=1)
    ax = plots.switching_regions(network, "1-stop")
    assert (ax.get_xlabel()[-8:], ax.get_ylabel()[-8:]) == ("hall (1)", "hall (2)")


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


def test_a_complete_graph_has_its_rates_in_a_table():
    pairs = [(a, b) for a in range(8) for b in range(a)]
    edges = [mdpsolve.Edge(f"p{a}", f"p{b}", 10 * a + b, 100 + 10 * b + a) for a, b in pairs]
    _, table = plots.network(Network([point(f"p{a}", 0.1, 1) for a in range(8)], edges)).figure.axes
    cells = {text.get_position(): text.get_text() for text in table.texts}
    assert (len(cells), cells[2, 5], cells[5, 2]) == (56, "52", "125")
    assert len(plots.network(Network.load(ROOT / "tests/stored/model-2.toml")).figure.axes) == 1


@pytest.mark.parametrize("size", range(3, 8))
@pytest.mark.parametrize("cost", [None, 12.5])
def test_no_edge_label_covers_another(size, cost):
    pairs = [(a, b) for a in range(size) for b in range(a)]
    edges = [mdpsolve.Edge(f"p{a}", f"p{b}", 41.1 + a, 26.2 + b, cost, cost) for a, b in pairs]
    ax = plots.network(Network([point(f"p{a}", 0.1, 1) for a in range(size)], edges))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if "→" in text.get_text()]
    assert len(boxes) == len(pairs) or len(ax.figure.axes) == 2
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_regions_say_that_they_are_an_estimate_and_keep_to_the_time():
    optimum = mdpsolve.solve(network := load("detour"))
    assert "estimate of the optimal" in plots.switching_regions(network, optimum).get_title("left")
    hurried = plots.switching_regions(network, optimum, time_limit=1e-9)
    assert "solved table" in hurried.get_title("left")
