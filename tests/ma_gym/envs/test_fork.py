"""A fork has the same past and present, and a future of its own from the right distribution."""

import copy
import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import agents
import baselines
import ma_gym
from ma_gym import fork
from ma_gym.envs.task import make_unwrapped
from ma_gym.tasks.traffic.arrivals import draw_arrivals
from ma_gym.tasks.traffic.steady import SteadyTrafficEnv
from ma_gym.wrappers import Residual

TRAFFIC, NR, FAIR = (f"ModularMIMOSched{name}" for name in ("Traffic-v1", "NR-v1", "Fair-v0"))
CELL = {"num_users": 12, "num_modules": 2, "num_slots": 60}
BUSY = CELL | {"snr_db": 38, "actions": "priorities"}
ON_NR = CELL | {"warmup_slots": 0, "olla_start_db": -2}
CASES = {
    "video": (TRAFFIC, BUSY),
    "version 0": ("ModularMIMOSchedTraffic-v0", BUSY),
    "poisson": (TRAFFIC, BUSY | {"traffic": "poisson"}),
    "moving": (TRAFFIC, BUSY | {"speed_m_per_s": 10, "csi_error_db": -20}),
    "nr": (NR, ON_NR),
    "nr, poisson": (NR, ON_NR | {"traffic": "poisson", "frames_per_s": 200}),
    "fair": (FAIR, CELL | {"num_slots": 30, "actions": "priorities"}),
}


def played(env, slots=None):
    """The observations and rewards of some slots, or of all, under equal priorities."""
    steps, action = [], np.zeros(env.action_space.shape, np.float32)
    while env.unwrapped.is_running and len(steps) != slots:
        observation, reward, *_ = env.step(action)
        steps.append(np.append(observation, reward))
    return np.concatenate(steps)


def started(env_id, settings, slots=17, seed=0):
    env = gym.make(env_id, **settings)
    env.reset(seed=seed)
    played(env, slots)
    return env


def state(env):
    return env.unwrapped.time_step_state


@pytest.mark.parametrize("case", CASES)
def test_forks_agree_on_the_present_and_differ_in_the_future(case):
    env, twin = started(*CASES[case]), started(*CASES[case])
    first, again, other = (fork(env, seed) for seed in (0, 0, 1))
    for each in (first, other):
        core = each.unwrapped
        assert core.report == env.unwrapped.report
        assert np.array_equal(core.true_channels, env.unwrapped.true_channels)
        assert np.array_equal(core.channels, env.unwrapped.channels)
        for name, bits in getattr(core, "bit_counts", {}).items():
            assert np.array_equal(bits, env.unwrapped.bit_counts[name])
    futures = [played(each)[:5000] for each in (first, again, other, env, twin)]
    assert np.array_equal(futures[0], futures[1]) and np.array_equal(futures[3], futures[4])
    assert len({future.tobytes() for future in futures}) == 3


@pytest.mark.parametrize("case", [name for name in CASES if name != "fair"])
def test_every_bit_is_accounted_for_through_a_fork_at_every_slot(case):
    env = started(*CASES[case], slots=1)
    while env.unwrapped.is_running:
        before, env = env.unwrapped, fork(env, env.unwrapped.report["slot"])
        assert np.array_equal(before.backlog_bits, env.unwrapped.backlog_bits)
        played(env, 1)
        counts = env.unwrapped.bit_counts
        rest = counts.pop("arrived") - sum(counts.values())
        np.testing.assert_allclose(rest, env.unwrapped.backlog_bits, atol=1e-3)
    assert env.unwrapped.report["frames_delivered"] > 0


@pytest.mark.parametrize("traffic", ["xr", "poisson"])
def test_a_past_and_a_redrawn_future_together_are_distributed_as_an_episode_is(traffic):
    settings = make_unwrapped(TRAFFIC, num_users=2000, num_slots=40, traffic=traffic).settings
    rng = np.random.default_rng(0)
    old, plain = draw_arrivals(settings, rng), draw_arrivals(settings, rng).frames(settings)
    new = old.redrawn(settings, 20, rng)
    before, after = old.frames(settings), new.frames(settings)
    for was, now in zip(before, after, strict=True):
        assert np.array_equal(was[before.slots <= 20], now[after.slots <= 20])
    assert not set(before.times_s[before.slots > 20]) & set(after.times_s)

    def gaps(frames):
        return np.diff(frames.times_s)[np.diff(frames.users) == 0]

    for read in (gaps, lambda f: f.times_s, lambda f: f.bits, lambda f: np.bincount(f.users)):
        assert stats.ks_2samp(read(plain), read(after)).pvalue > 0.01
    if traffic == "xr":  # Near the present, only a frame with a high jitter is still to come.
        near = np.abs(new.planned_s - 20 * settings.slot_s) < 2 * settings.jitter_s
        jitter = (new.times_s - new.planned_s)[near] / settings.jitter_s
        assert stats.kstest(jitter, stats.truncnorm(-2, 2).cdf).pvalue > 0.01


def test_the_luck_of_blocks_and_later_estimates_are_drawn_anew():
    same_frames = {"jitter_s": 0, "size_deviation": 0}
    for errors in ({"csi_error_db": None}, {"link": "shannon", "actions": "priorities"}):
        env = started(NR, CELL | {"warmup_slots": 0} | same_frames | errors)
        forks = [fork(env, seed) for seed in (0, 1)]
        assert np.array_equal(*(state(each).queues.arrivals for each in forks))
        state(forks[0]).harq.offsets_db[:] = state(forks[1]).harq.offsets_db[:] = -2
        assert not np.array_equal(*map(played, forks))


def test_directions_are_uniform_unless_the_observation_has_shown_a_part_of_them():
    env = started(TRAFFIC, {"num_users": 500, "speed_m_per_s": 10, "actions": "priorities"}, 1)
    old, new = (state(each).channels.strides @ [1, 1j] for each in (env, fork(env, 0)))
    np.testing.assert_allclose(np.abs(new), 0.01)
    assert stats.kstest(np.angle(new / old), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01
    env = started(FAIR, {"num_users": 200, "actions": "priorities"}, 1)
    outward = env.unwrapped.positions @ [1, 1j]
    old, new = (state(e).channels.strides @ [1, 1j] / outward for e in (env, fork(env, 0)))
    np.testing.assert_allclose([new.real, abs(new.imag)], [old.real, abs(old.imag)], atol=1e-12)
    assert 0.35 < np.mean(new.imag * old.imag > 0) < 0.65


def test_a_deep_copy_shares_the_future_even_if_it_is_seeded_again():
    env = started(*CASES["video"])
    copied = copy.deepcopy(env)
    copied.unwrapped.np_random = np.random.default_rng(1)
    assert np.array_equal(played(copied), played(env))


def test_wrappers_are_kept_and_a_fork_can_start_in_the_middle_of_a_slot():
    env = Residual(gym.make(NR, max_episode_steps=9, **ON_NR), "conventional")
    env.reset(seed=0)
    played(env, 8)
    copied = pickle.loads(pickle.dumps(fork(env, 0)))
    assert str(copied) == str(env)
    assert copied.step(np.zeros((12, 3)))[3]
    assert not np.array_equal(*(fork(env, seed).action_space.sample() for seed in (0, 1)))
    env, rule = gym.make(NR, actions="admissions", **ON_NR), baselines.make("edf")
    observation = env.reset(seed=0)[0]
    while len(env.unwrapped.admitted) < 1 or env.unwrapped.drop.subband < 1:
        observation = env.step(rule(observation, env))[0]
    copied = fork(env, 0)
    assert copied.unwrapped.admitted == env.unwrapped.admitted
    np.testing.assert_array_equal(copied.step(12)[0], env.step(12)[0])


def test_a_fork_does_not_draw_the_reported_drop_of_its_seed():
    env = gym.make("ModularMIMOSched-v0", num_users=5)
    assert not np.array_equal(fork(env, 3).reset()[0], env.reset(seed=3)[0])


def test_what_cannot_be_drawn_again_is_warned_of():
    trace = np.array([[0, 4e3], [0.004, 5e3], [0.008, 6e3]])
    with pytest.warns(UserWarning, match="only one future"):
        fork(started(TRAFFIC, BUSY | {"trace": trace}), 0)

    class DrawsAhead(SteadyTrafficEnv):
        def start_episode(self, scene):
            self.outages = self.np_random.random(60)
            super().start_episode(scene)

    class Redraws(DrawsAhead):
        def redraw_future(self, rng):
            super().redraw_future(rng)
            self.outages = rng.random(60)

    (env := DrawsAhead(**CELL)).reset(seed=0)
    with pytest.warns(UserWarning, match="Override redraw_future"):
        fork(env, 0)
    (env := Redraws(**CELL)).reset(seed=0)
    assert fork(env, 0).outages[0] != env.outages[0]
    with pytest.raises(TypeError, match=r"envs\.envs"):
        ma_gym.fork(gym.make_vec(TRAFFIC, 2, **CELL), 0)


@pytest.mark.parametrize("case", ["video", "nr"])
@pytest.mark.parametrize("library", ["gymnasium", "sb3"])
def test_a_fork_of_a_vector_environments_member_takes_the_same_actions(case, library):
    env_id, settings = CASES[case]
    envs = (gym.make_vec if library == "gymnasium" else agents.make_vec_env)(env_id, 2, **settings)
    envs.reset()
    envs.envs[0].reset(seed=0)
    alone = started(env_id, settings)
    for _ in range(17):
        envs.step(np.zeros((2, *alone.action_space.shape), np.float32))
    assert fork(envs.envs[0], 0).action_space == alone.action_space
    np.testing.assert_allclose(played(fork(envs.envs[0], 3)), played(fork(alone, 3)), atol=1e-6)


def test_the_planner_of_the_docs_plans_alike_whichever_actions_the_environment_takes():
    page = (Path(__file__).parents[3] / "docs/how-to/planning.md").read_text(encoding="utf-8")
    exec(re.search(r"# rollout\.py\n.*?(?=```)", page, re.S)[0], names := {})
    found = []
    for actions in ("admissions", "priorities", "controls"):
        env, planner = gym.make(NR, actions=actions, **ON_NR), names["Rollout"]()
        env.reset(seed=0)
        for _ in range(10):
            env.unwrapped.fill_slot(np.zeros(12))
            observation = env.step(12)[0]
        total = planner.play(fork(env, 0), planner.rule.ranking(observation, env))
        found.append([total, *planner.priorities(observation, env)])
        env.step(planner(observation, env))
    assert found[0][0] < 0
    np.testing.assert_allclose(found[1:], found[:-1], atol=1e-6)
