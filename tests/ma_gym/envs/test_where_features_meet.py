"""Numbers that depend on two features at once, and the warnings that go with them."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import textbook
from textbook import SMALL

import baselines
import ma_gym
from agents.playing import score
from ma_experiments import evaluate
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.link import MCS_TABLE

NOISY, FAIR, NR = (f"ModularMIMOSched{name}-v0" for name in ("Noisy", "Fair", "NR"))
FIRST_METRE = 299_792_458 / 15e9 / (4 * np.pi)
POSITIONS = np.random.default_rng(0).uniform(10, 30, (24, 2))
MODELLED = ma_gym.line_of_sight(ma_gym.ModularArray(num_modules=4), POSITIONS, "spherical")


def sum_se(options=None, **settings):
    env = gym.make(DEFAULT_ID, **SMALL | settings)
    observation = env.reset(seed=0, options=options)[0]
    return textbook.finish(baselines.make("zfs"), env, observation)[1]["sum_se"]


def free_space(array, positions_m, frequency_hz):
    return ma_gym.line_of_sight(array, positions_m, "spherical")


def test_a_power_in_dbm_gives_one_result_however_the_channels_come():
    power, real = {"tx_power_dbm": 0}, MODELLED * FIRST_METRE
    right = sum_se(positions=POSITIONS, channel_model="spherical", **power)
    assert right > 10
    assert sum_se(channels=real, **power) == pytest.approx(right)
    assert sum_se({"channels": real}, **power) == pytest.approx(right)
    assert sum_se(positions=POSITIONS, channel_model=free_space, **power) == pytest.approx(right)


def test_channels_on_the_other_scale_get_a_warning():
    with pytest.warns(UserWarning, match="Your channels are stronger than free space"):
        sum_se(channels=MODELLED, tx_power_dbm=0)
    with pytest.warns(UserWarning, match="option's channels are stronger than free space"):
        sum_se({"channels": MODELLED}, tx_power_dbm=0)
    with pytest.warns(UserWarning, match="takes once more"):
        sum_se(channel_model=lambda *given: FIRST_METRE * free_space(*given), tx_power_dbm=0)


def test_the_snr_does_not_outlast_the_power_that_set_it():
    assert ma_gym.Settings(tx_power_dbm=20).changed({"tx_power_dbm": None}).snr_db == 25
    env = gym.make(DEFAULT_ID, variations=[{"tx_power_dbm": 0}], **SMALL).unwrapped
    with pytest.raises(ValueError, match="snr_db would have no effect"):
        env.configure(snr_db=3)


def test_a_vector_environment_has_the_seeds_of_its_environments():
    with closing(gym.make_vec(DEFAULT_ID, 3, **SMALL)) as envs:
        envs.reset(seed=5)
        assert envs.np_random_seed == (5, 6, 7)
        assert envs.np_random == tuple(env.np_random for env in envs.envs)


def test_the_settings_reach_a_drop_that_a_task_opens():
    class OwnDrop(ma_gym.SchedulingEnv):
        def start_episode(self, scene):
            self.open_slot(ma_gym.Drop(MODELLED, 25))

    env = OwnDrop(precoder="rzf", **SMALL)
    env.reset()
    rewards = [env.step(user)[1] for user in range(5)]
    assert sum(rewards) == pytest.approx(textbook.regularise(MODELLED[:5], 25)[2].sum())


@pytest.mark.parametrize("margin_db", [None, 3])
@pytest.mark.parametrize("num_subbands", [1, 2])
def test_one_slot_reports_the_block_errors_to_expect(margin_db, num_subbands):
    env = gym.make(NOISY, link="nr", margin_db=margin_db, num_subbands=num_subbands, **SMALL)
    core = env.unwrapped
    env.reset(seed=0)
    core.fill_slot(np.zeros(24))
    resource, allocation = core.current_resource, core.allocation
    pairs = zip(resource.sinr[:, None], resource.expected_sinr[:, None], strict=True)
    if allocation is not None:
        pairs = zip(allocation.sinr, allocation.expected, strict=True)
    errors, rates = [], []
    for true, expected in (pair for pair in pairs if pair[1].any()):
        mcs, error_rate = textbook.block(true, expected, margin_db or 0)
        errors.append(error_rate(mcs))
        rates.append(np.mean(expected > 0) * MCS_TABLE[mcs].efficiency * (1 - errors[-1]))
    info = env.step(24)[4]
    assert (info["blocks_sent"], info["sum_se"]) == pytest.approx((len(errors), sum(rates)))
    assert info["block_error_rate"] == pytest.approx(np.mean(errors))
    assert (info["block_error_rate"] > 0.02) == (margin_db is None)


@pytest.mark.parametrize("more", [{}, {"env": NOISY}, {"env": FAIR, "num_slots": 3}])
def test_the_tables_show_block_errors_on_the_nr_link_only(more):
    sweep = "link", ["nr", "shannon"]
    results = evaluate(["zfs"], sweep=sweep, drops=2, workers=1, **SMALL, **more)
    headings = [[c.header.plain for c in results.table(link).columns] for link in sweep[1]]
    assert ["block errors (%)" in each for each in headings] == [True, False]
    row = results.rows[0]
    assert row["blocks_sent"] == pytest.approx(row["num_served"] * more.get("num_slots", 1))


def test_a_scheduler_has_the_same_margin_directly_and_by_steps():
    env, rule = gym.make(DEFAULT_ID, link="nr", margin_db=2, **SMALL), baselines.make("zfs")
    direct, stepped = (score(p, env, 0) for p in (rule, lambda *given: rule(*given)))
    assert direct | {"seconds": 0} == pytest.approx(stepped | {"seconds": 0})
    assert direct["sum_se"] < sum_se(link="nr")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"csi_error_db": None, "speed_m_per_s": 3, "num_slots": 400}, "over twice .* their limit"),
        ({"olla_start_db": -15, "num_slots": 100}, "over twice .* not yet settled"),
        (
            {"olla_start_db": 15, "bler_target": 0.3, "num_slots": 400},
            "under half",
        ),
    ],
)
def test_block_errors_far_from_the_target_get_a_warning_with_the_cause(more, message):
    env = gym.make(NR, num_users=12, num_modules=4, **more).unwrapped
    with pytest.warns(UserWarning, match=message):
        score(baselines.make("edf"), env, 0)


@pytest.mark.parametrize(("wraps", "end", "middle"), [(False, 1 / 17, 16 / 17), (True, 0.5, 0.5)])
def test_how_often_each_module_is_seen(wraps, end, middle):
    settings = ma_gym.Settings(num_users=4000, visible_share=0.5, wrap_visibility=wraps)
    seen = ma_gym.draw_drop(settings, np.random.default_rng(0)).channels[:, ::4] != 0
    assert seen.mean(axis=0)[[0, 16, 31]] == pytest.approx([end, middle, end], abs=0.03)
    assert (seen.sum(axis=1) == 16).all()


def test_times_in_own_channels_get_a_warning_on_many_slots():
    own = {"channels": np.stack([MODELLED] * 3), "num_modules": 4}
    gym.make(DEFAULT_ID, axes="snapshots,users,antennas", **own)
    gym.make(FAIR, axes="subcarriers,users,antennas", **own)
    with pytest.warns(UserWarning, match="3 snapshots of each drop.* not played in order of time"):
        gym.make(FAIR, axes="snapshots,users,antennas", **own)


@pytest.mark.parametrize(
    ("env_id", "more"),
    [
        (DEFAULT_ID, {"num_users": 9, "num_modules": 256, "rician_factor_db": 9}),
        (NR, {"num_users": 426}),
    ],
)
def test_a_job_is_refused_if_it_would_not_fit_in_memory(env_id, more, monkeypatch):
    more = more | {"num_subbands": 275} | ({"num_scatterers": 1000} if env_id != NR else {})
    monkeypatch.setattr("ma_gym.common.memory.available_bytes", lambda: 3e9)
    with pytest.raises(ValueError, match=r"An episode would need about \d+\.\d GB"):
        gym.make(env_id, **more)
    monkeypatch.setattr("ma_gym.common.memory.available_bytes", lambda: 30e9)
    gym.make(env_id, **more)
