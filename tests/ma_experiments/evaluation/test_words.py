"""Figures and LaTeX tables use words with units, and keep intervals within a measure's range."""

from contextlib import contextmanager

import pytest
from matplotlib.figure import Figure

from ma_experiments import Results, evaluate
from ma_experiments.commands.cli import main
from ma_experiments.evaluation.policies import labelled
from ma_experiments.evaluation.report import plots
from ma_experiments.evaluation.report.tables import comparison
from ma_experiments.evaluation.report.words import Quantity, display_names
from ma_experiments.evaluation.statistics import Estimate
from ma_gym.common.text import latex
from ma_gym.tasks.traffic import SteadyTrafficEnv


@pytest.fixture
def drawn(monkeypatch):
    """The first axes of each plot, by the name of its file."""
    found = {}

    @contextmanager
    def figure(stem, height_inches=2.6):
        yield (drawing := Figure())
        found[stem.name] = drawing.axes[0]

    monkeypatch.setattr(plots, "figure", figure)
    return found


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("tx_power_dbm", "Transmit power (dBm)"),
        ("num_users", "Number of users"),
        ("speed_m_per_s", "Speed (m/s)"),
        ("bitrate_bps", "Bit rate of a user (Mbit/s)"),
        ("sounding_period", "Sounding period (slots)"),
        ("wall_loss_db", "Wall loss (dB)"),
    ],
)
def test_a_setting_is_named_in_words_with_its_unit(name, heading):
    assert Quantity.of(name).heading == heading


def test_policies_are_named_in_words_unless_two_would_be_alike():
    many = "link-index:power_need=1,power_size=2,power_rate=3"
    expected = {"m-lwdf": "M-LWDF", "rss:threshold=0.5": "RSS (threshold 0.5)", "runs/1": "runs/1"}
    expected |= {"mine:NRGreedy": "NRGreedy", "lab/mine.py:policy": "mine", "My rule": "My rule"}
    expected |= {many: "Link index (other parameters)", "pretrained-nr-v1": "Agent (NR v1)"}
    expected |= {name: name for name in ("a:Fast", "b:Fast", "sb3:model.zip")}
    assert display_names(expected) == expected


def test_a_label_comes_before_the_name_unless_that_is_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lr=0.1").mkdir()
    plain = ["rss:threshold=0.5", "runs/lr=0.2", "lr=0.1", "lr=0.1:network=a:B"]
    found = labelled(["Tuned RSS=rss:threshold=0.4", *plain])
    assert found == {"Tuned RSS": "rss:threshold=0.4"} | dict(zip(plain, plain, strict=True))


def test_a_label_may_have_an_equals_sign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lr=0.1/seed-0").mkdir(parents=True)
    expected = {"μ=0.5": "rss:threshold=0.5", "lr=1, γ=0.9": "runs/lr=1", "a=b": "lr=0.1"}
    expected |= {"Ours": "lr=0.1/seed-*", "K=": "zfs"}
    assert labelled([f"{label}={name}" for label, name in expected.items()]) == expected


def test_rules_with_many_parameters_get_short_names_that_differ():
    rules = [f"link-index:{','.join(f'w{i}={value}' for i in range(76))}" for value in (1, 2)]
    names = [f"link-index no. {number} (76 parameters)" for number in (1, 2)]
    assert list(display_names(rules).values()) == names
    rows = evaluate(dict.fromkeys(rules, "sus"), num_users=6, drops=2, workers=1)
    head, lines = comparison(rows.scores(25), rules[0], rows.task)
    assert [line[0] for line in lines] == names and f"vs {names[0]} (%)" in head


def test_latex_has_only_characters_that_need_no_package():
    assert latex("α≤5° Müller_µs") == r"$\alpha$$\leq$5$^\circ$ M\"{u}ller\_$\mu$s"
    with pytest.warns(UserWarning, match="LaTeX needs a package for 中"):
        assert latex("中") == "(U+4E2D)"


def test_a_printed_interval_ends_at_the_possible_values():
    share = Estimate(0.095, 0.535).within(0, 1)
    assert f"{share.times(100):.1f}" == "9.5 (0.0 to 63.0)" and share == (0.095, 0.535)
    assert f"{Estimate(0.5, 0.25).within(0, 1):+.2f}" == "+0.50 ± 0.25"


def test_a_sweep_is_drawn_and_tabled_in_words(drawn, tmp_path):
    flags = "--tx-power-dbm 0 --num-users 6 --drops 2 --workers 1 --sweep bandwidth_hz 5e6 20e6"
    main(["evaluate", *flags.split(), "--out", str(tmp_path), "--policies", "sus", "Ours=zfs"])
    axes, table = drawn["sum_se"], (tmp_path / "results.tex").read_text(encoding="utf-8")
    assert axes.get_xlabel() == "Bandwidth (MHz)"
    assert list(axes.lines[0].get_xdata()) == pytest.approx([5, 20])
    assert [text.get_text() for text in axes.get_legend().texts] == ["SUS", "Ours"]
    assert "Bandwidth (MHz) & 5 & 20" in table and "\nSUS & " in table
    evaluate(["sus"], tx_power_dbm=20, num_users=6, drops=2, workers=1, out=tmp_path / "one")
    assert drawn["sum_se"].get_xlabel() == "Sum-SE (bit/s/Hz), at an SNR of 55.1 dB"


@pytest.mark.parametrize("loads", [[1], [1, 2]])
def test_no_interval_of_a_share_leaves_0_to_100_percent(loads, drawn, tmp_path):
    small = {"num_users": 6, "num_slots": 25, "drops": 2, "workers": 1}
    rows = evaluate(["edf"], env="ModularMIMOSchedTraffic-v1", **small).rows
    rows = [
        row | {"policy": str(share), "missed_share": share, "num_users": load}
        for share in (0, 1)
        for load in loads
        for row in rows
    ]
    results = Results(rows, "0", SteadyTrafficEnv, swept="num_users")
    assert results.mean("0", 1, "missed_share").margin > 0.1
    assert "0.00 (0.00 to " in results.latex() and " to 100.00)" in results.latex()
    plots.save_plots(results, tmp_path)
    for name, side in (("missed_share", len(loads) - 1), ("delay", 1)):
        paths = [path for each in drawn[name].collections for path in each.get_paths()]
        values = [value for path in paths for value in path.vertices[:, side]]
        assert (min(values), max(values)) == pytest.approx((0, 100))
