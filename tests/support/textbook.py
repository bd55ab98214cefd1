"""The formulas as a textbook gives them, sharing no code with the package."""

import numpy as np

from ma_gym.tasks.traffic.arrivals import draw_arrivals

SMALL = {"num_users": 24, "num_modules": 4}


def waterfill(gains, power, weights=None):
    """Try each number of served users, from all down to one."""
    weights = np.ones(len(gains)) if weights is None else np.asarray(weights)
    order = np.argsort(-gains * weights)
    powers = np.zeros(len(gains))
    for count in range(len(gains), 0, -1):
        served = order[:count]
        heights = 1 / (gains[served] * weights[served])
        heights -= heights[0]
        depth = (power + weights[served] @ heights) / weights[served].sum()
        if depth >= heights[-1]:
            powers[served] = weights[served] * (depth - heights)
            break
    return powers


def zero_force(channels, snr_db, weights=None):
    """The precoders, powers and rates, by the pseudo-inverse."""
    precoders = np.linalg.pinv(channels.conj(), rcond=0)
    gains = 1 / np.sum(np.abs(precoders) ** 2, axis=0)
    powers = waterfill(gains, 10 ** (snr_db / 10), weights)
    return precoders * np.sqrt(gains), powers, np.log1p(powers * gains) / np.log(2)


def sum_se(channels, snr_db, weights=None):
    if len(channels) == 0:
        return 0.0
    rates = zero_force(channels, snr_db, weights)[2]
    return rates.sum() if weights is None else rates @ weights


def residual_gains(channels, admitted):
    basis = np.linalg.qr(channels[admitted].T)[0]
    return np.sum(np.abs(channels - (channels @ basis.conj()) @ basis.T) ** 2, axis=1)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def finish(policy, env, observation):
    """Play to the end; return the rewards and the last info."""
    rewards, done = [], False
    while not done:
        observation, reward, terminated, truncated, info = env.step(policy(observation, env))
        assert observation in env.observation_space
        done, other_end = terminated, truncated
        if env.unwrapped.traits.is_continuing:
            done, other_end = truncated, terminated
        assert not other_end and not info["invalid_action"]
        rewards.append(reward)
    return rewards, info


def capped(channels, snr_db, backlog):
    """Zero-forcing, with a level found by bisection and no rate above `backlog`."""
    inverse = np.linalg.pinv(channels.conj())
    inverse_gains, power = np.sum(np.abs(inverse) ** 2, axis=0), 10 ** (snr_db / 10)
    room, low, high = inverse_gains * (2.0**backlog - 1), 0, power + inverse_gains.max()
    for _ in range(100):
        level = (low + high) / 2
        powers = np.clip(level - inverse_gains, 0, room)
        low, high = (low, level) if powers.sum() > power else (level, high)
    return inverse / np.sqrt(inverse_gains), powers, np.log2(1 + powers / inverse_gains)


def regularise(known, snr_db, leakage=0, truth=None, weights=None, powers=None):
    """The RZF beams of the `known` channels, zero-forcing's powers, and the rates on `truth`."""
    h, (count, antennas) = known.T, known.shape
    unknown = leakage * np.sum(np.abs(known) ** 2, axis=1) / antennas
    beams = h @ np.linalg.inv(h.conj().T @ h + count * np.diag(10 ** (-snr_db / 10) + unknown))
    beams /= np.linalg.norm(beams, axis=0)
    powers = zero_force(known, snr_db, weights)[1] if powers is None else powers
    received = np.abs((known if truth is None else truth).conj() @ beams) ** 2 * powers
    others = np.sum(received * (1 - np.eye(count)), axis=1)
    return beams, powers, np.log1p(received.diagonal() / (1 + others)) / np.log(2)


def block(true, expected, offset_db=0):
    """The highest MCS for one user's subbands, and a function from an MCS to its error rate."""
    from ma_gym.link import MCS_TABLE  # Only the table.

    used = np.asarray(expected) > 0

    def excess_db(sinr, mcs):
        beta, values = MCS_TABLE[mcs].eesm_beta, np.asarray(sinr)[used]
        effective = beta * (np.log(used.sum()) - np.logaddexp.reduce(-values / beta))
        return 10 * np.log10(effective) - MCS_TABLE[mcs].threshold_db

    highest = max((m for m in range(28) if excess_db(expected, m) >= offset_db), default=0)
    return highest, lambda mcs: 1 / (1 + 9 * np.exp(min(8.8 * excess_db(true, mcs), 500)))


def block_rate(true, expected):
    from ma_gym.link import MCS_TABLE

    if not np.any(expected):
        return 0.0
    mcs, error_rate = block(true, expected)
    return np.mean(np.asarray(expected) > 0) * MCS_TABLE[mcs].efficiency * (1 - error_rate(mcs))


def draw_frames(settings, rng):
    """The frames of an episode with these settings."""
    return draw_arrivals(settings, rng).frames(settings)
