"""A user's channel model and link have their effect everywhere, and their faults are named."""

import pickle
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from ids import PLAIN_IDS

import agents
import baselines
import ma_gym
from agents.playing import begin, play
from ma_experiments import evaluate, export_dataset
from ma_experiments.commands.cli import main
from ma_gym.envs.registration import DEFAULT_ID, ENTRY_POINTS
from ma_gym.wrappers import PriorityActions

pytestmark = pytest.mark.usefixtures("no_plots")

TRAFFIC = "ModularMIMOSchedTraffic-v0"
SMALL = {"num_users": 8, "num_modules": 2}
LAB = """
import numpy as np

def half(sinr):
    return np.log2(1 + sinr) / 2

def steep(array, positions_m, frequency_hz):
    r = np.linalg.norm(positions_m[:, None] - array.element_positions_m, axis=-1)
    return r**-1.2 * np.exp(-2j * np.pi * r * frequency_hz / 299_792_458)
"""


def exact(array, positions_m, frequency_hz):
    distances = np.linalg.norm(positions_m[:, None] - array.element_positions_m, axis=-1)
    return np.exp(-2j * np.pi * distances * frequency_hz / 299_792_458) / distances


def gap(sinr, gap_db=3):
    return np.log2(1 + sinr / 10 ** (gap_db / 10))


def staircase(sinr):
    return np.minimum(np.floor(np.log2(1 + sinr)), 4)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("stage_lab.py").write_text(LAB)
    yield Path("stage_lab.py")
    sys.modules.pop("stage_lab", None)


def make(env_id=DEFAULT_ID, **settings):
    slots = {"num_slots": 12} if env_id in list(ENTRY_POINTS)[2:7] else {}
    slots |= {"deadline_s": 0.005} if "NR" in env_id else {}
    return gym.make(env_id, **SMALL | slots | settings).unwrapped


def episode(env, policy="zfs"):
    policy = baselines.make(policy)
    return list(play(policy, env, begin(policy, env, 0)))


def test_element_positions_lie_along_y():
    array = ma_gym.ModularArray(2, 2, 5, carrier_hz=299_792_458)
    assert array.element_positions_m.tolist() == [[0, y, 0] for y in (-1.5, -1, 1, 1.5)]


@pytest.mark.parametrize("env_id", PLAIN_IDS)
@pytest.mark.parametrize(
    "more", [{}, {"reference_gain_db": 6, "csi_error_db": -15}, {"rician_factor_db": 3}]
)
def test_a_copy_of_a_built_in_model_gives_its_episodes(env_id, more):
    own, ours = (make(env_id, channel_model=model, **more) for model in (exact, "exact"))
    for env in (own, ours):
        episode(env)
    # Ours scales the scattered paths by 1 / r, and a user's model by its own gains.
    tolerance = 1e-9 if own.settings.rician_factor_db is None else 1e-4
    np.testing.assert_allclose(own.true_channels, ours.true_channels, atol=tolerance / 10)
    assert own.worth() == pytest.approx(ours.worth(), rel=100 * tolerance)


def test_multipath_keeps_the_path_loss_of_the_users_model():
    def faint(array, positions_m, frequency_hz):
        return exact(array, positions_m, frequency_hz) ** 2

    def gains(**more):
        settings = ma_gym.Settings(channel_model=faint, **more)
        return ma_gym.draw_drop(settings, np.random.default_rng(0)).gains

    assert np.mean(gains(rician_factor_db=-10) / gains()) == pytest.approx(1, abs=0.1)


def test_users_behind_the_array_do_not_reach_the_model():
    def in_front(array, positions_m, frequency_hz):
        assert (positions_m[:, 0] >= 0).all()
        return exact(array, positions_m, frequency_hz)

    positions = [(20, 1), (25, 3), (30, -4), (-5, 2)]
    with pytest.warns(UserWarning, match="behind"):
        env = make(channel_model=in_front, positions=positions, num_users=4, station_m=(0, 0))
    env.reset(seed=0)
    assert (env.drop.gains > 0).tolist() == [True, True, True, False]


@pytest.mark.parametrize("precoder", ["zf", "rzf"])
@pytest.mark.parametrize("errors", [None, -10])
def test_a_link_changes_the_rates_and_rewards_alone(precoder, errors):
    own, plain = (make(link=x, precoder=precoder, csi_error_db=errors) for x in (gap, "shannon"))
    steps, plain_steps = episode(own), episode(plain)
    for (action, observation, *_), (same, seen, *_) in zip(steps, plain_steps, strict=True):
        assert action == same and np.array_equal(observation, seen)
    solution = own.solution()
    heard = np.abs(own.true_channels[solution.users].conj() @ solution.precoders) ** 2
    signal = heard.diagonal() * solution.powers
    sinr = signal / (1 + heard @ solution.powers - signal)
    np.testing.assert_allclose(solution.sinr, sinr)
    np.testing.assert_allclose([own.rates, solution.rates], [gap(sinr)] * 2)
    totals = sum(step[2] for step in steps), steps[-1][3]["sum_se"]
    assert totals == pytest.approx([gap(sinr).sum()] * 2)


def test_a_link_works_without_an_environment():
    drop = ma_gym.Drop(np.diag([1, 2, 1e-6]), 10, weights=[1, 1, 1], link=gap)
    solution = ma_gym.ZeroForcing(drop, [0, 1, 2]).solution()
    np.testing.assert_allclose(solution.sinr, [4.625, 21.5, 0])
    np.testing.assert_allclose(ma_gym.check_solution(drop, solution), gap(solution.sinr))
    assert baselines.make("zfs").schedule(drop).sum_se == pytest.approx(solution.sum_se)
    assert ma_gym.link_rates([0, 1], lambda sinr: 1 + 0 * sinr).tolist() == [0, 1]
    assert ma_gym.Solution([0], np.ones((1, 1)), [1], np.array([2.0])).sinr == pytest.approx([3])


def test_the_link_reaches_a_generators_drops_and_those_of_a_task():
    class OwnDrops(ma_gym.SchedulingEnv):
        def start_episode(self, scene):
            self.open_slot(ma_gym.Drop(np.eye(2), 10))

    def generator(rng):
        return ma_gym.Drop(np.eye(2), 10)

    generated = gym.make(DEFAULT_ID, num_users=2, link=gap, generator=generator).unwrapped
    for env in (OwnDrops(num_users=2, link=gap), generated):
        env.reset(seed=0)
        assert env.step(0)[1] == pytest.approx(gap(10))


@pytest.mark.parametrize("link", [gap, staircase])
def test_the_power_cap_just_empties_a_queue_under_the_link(link):
    trace = [(0, 0, 3 * 25e3), (1, 0, 1.5 * 25e3), (2, 0, 9 * 25e3)]
    env = gym.make(TRAFFIC, num_users=3, trace=trace, snr_db=70, link=link).unwrapped
    env.reset(seed=0)
    env.fill_slot([0, 0, 0])
    order = np.argsort(env.admitted)
    wanted = [3, 1.5, 9] if link is gap else [3, 2, 4]
    np.testing.assert_allclose(env.rates[order], wanted, atol=0.002)
    assert (link(env.solution().sinr[order] * 0.997) < wanted).all()
    assert env.step(3)[4]["frames_delivered"] == (3 if link is gap else 2)


def test_the_rules_and_features_stay_finite_where_the_link_gives_nothing():
    env = make(TRAFFIC, link=staircase, snr_db=15)
    steps = episode(env, "deadline-index")
    assert all(env.observation_space.contains(step[1]) for step in steps)
    assert steps[-1][3]["frames_missed"] > 0


@pytest.mark.parametrize("env_id", PLAIN_IDS)
@pytest.mark.parametrize("actions", ["admissions", "priorities"])
def test_the_vector_environment_agrees_with_single_ones(env_id, actions):
    settings = SMALL | {"channel_model": exact, "variations": [{"link": gap}, {}]}
    wrappers = [PriorityActions] if actions == "priorities" else []
    slow = gym.make_vec(env_id, 4, vectorization_mode="sync", wrappers=wrappers, **settings)
    with closing(gym.make_vec(env_id, 4, actions=actions, **settings)) as fast:
        fast.reset(seed=0), slow.reset(seed=0), fast.action_space.seed(0)
        for _ in range(30):
            action = fast.action_space.sample()
            (_, reward, *_, info), (_, right, *_, right_info) = fast.step(action), slow.step(action)
            np.testing.assert_allclose([reward, info["sum_se"]], [right, right_info["sum_se"]])


def test_an_environment_pickles_with_its_functions():
    env = ma_gym.SchedulingEnv(variations=[{"link": lambda x: x**0.5}], channel_model=exact)
    env.reset(seed=0)
    env.step(1)
    assert pickle.loads(pickle.dumps(env)).step(2)[1] == env.step(2)[1]


@pytest.mark.parametrize(
    ("setting", "function", "fault"),
    [
        ("channel_model", lambda a, p, f: np.ones((8, 3)), r"shape \(8, 8\); got .* \(8, 3\)"),
        ("channel_model", lambda a, p, f: np.full((8, 8), np.nan), "NaN"),
        ("channel_model", lambda a, p, f: np.random.default_rng().random((8, 8)), "generator"),
        ("channel_model", lambda a, p: 0, "raised TypeError"),
        ("link", lambda sinr: sinr.sum(), r"shape \(3,\)"),
        ("link", lambda sinr: None, "got object"),
        ("link", lambda sinr: sinr + 0j, "got complex128"),
        ("link", lambda sinr: sinr * np.inf, "infinity"),
        ("link", lambda sinr: np.log2(sinr), "negative rate, at an SINR of 0.5"),
        ("link", lambda sinr: np.where(sinr < 1e4, 2.0, 1.0), "falls at an SINR of 40.0 dB"),
    ],
)
def test_a_faulty_function_is_named_as_the_environment_is_made(setting, function, fault):
    with pytest.raises(ValueError, match=f"The {setting} .*test_stages:<lambda> .*{fault}"):
        make(TRAFFIC, **{setting: function})


def test_a_late_fault_is_not_blamed_on_the_policy():
    def fragile(sinr):
        return np.where(np.isin(sinr, [0.5, 10, 1000]), 1, np.nan)

    with pytest.raises(ValueError, match=r"^The link .*fragile returned NaN"):
        evaluate(["sus"], link=fragile, drops=1, workers=1, **SMALL)


def test_what_needs_shannons_rates_or_a_name_refuses_a_function():
    with pytest.raises(ValueError, match="dpc is for Shannon's rates"):
        evaluate(["dpc"], link=gap, drops=1, workers=1, **SMALL)
    with pytest.raises(ValueError, match="stores link by its name"):
        export_dataset("sus", "test/link-v0", link=gap)
    with pytest.raises(ValueError, match="link must be one of shannon, nr, or a function"):
        make(link="Shannon")


def test_evaluation_on_workers_uses_both_functions_in_its_shortcut_too(lab):
    def stepwise(observation, env):
        return baselines.make("sus")(observation, env)

    policies = {"sus": "sus", "stepwise": stepwise}
    run = partial(evaluate, policies, channel_model="stage_lab:steep", drops=2, **SMALL)
    rows = run(sweep=("link", ["shannon", "stage_lab:half"]), workers=2).rows
    full, halved = np.reshape([row["sum_se"] for row in rows], (2, 2, 2))
    np.testing.assert_allclose([*halved, full[1] / 2], [full[0] / 2] * 3)
    assert full[0, 0] < evaluate(["sus"], drops=1, workers=1, **SMALL).rows[0]["sum_se"] - 1


def test_functions_in_a_sweep_are_told_apart_by_their_numbers():
    links = [partial(gap, gap_db=db) for db in (0, 6)]
    rows = evaluate(["sus"], sweep=("link", links), drops=1, workers=1, **SMALL).rows
    assert [row["link"].partition(":")[2] for row in rows] == ["gap(gap_db=0)", "gap(gap_db=6)"]
    assert rows[0]["sum_se"] > rows[1]["sum_se"]


def test_a_folder_is_not_continued_after_the_function_changed(lab):
    run = partial(evaluate, ["sus"], link="stage_lab:half", drops=3, workers=1, out="out", **SMALL)
    run()
    assert run().reused == 3
    lab.write_text(LAB.replace("/ 2", "/ 3"))
    with pytest.raises(FileExistsError, match="holds other results"):
        run()


def test_training_takes_the_flags_and_resumes_only_if_they_are_given_again(lab):
    flags = "--link stage_lab:half --channel-model stage_lab:steep --num-users 8 --num-modules 2"
    short = "--steps 128 --num-envs 2 --validations 1 --validation-drops 2 --out run"
    main(["train", *flags.split(), *short.split()])
    with pytest.raises(ValueError, match="add --link stage_lab:half"):
        agents.train("run", resume=True, steps=256)
    again = {"link": "stage_lab:half", "channel_model": "stage_lab:steep"}
    _, env, history = agents.train("run", resume=True, steps=256, **again)
    episode(env)
    assert env.sum_se == pytest.approx(np.log2(1 + env.solution().sinr).sum() / 2)
    assert history[-1]["steps"] >= 256
