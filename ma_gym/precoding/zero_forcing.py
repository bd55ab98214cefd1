"""Zero-forcing with waterfilling for a growing set of users: the plain Python interface."""

from collections.abc import Iterable

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats, Ints
from ma_gym.precoding import schur
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.regularised import beams
from ma_gym.precoding.sinr import compute_sinr
from ma_gym.precoding.solution import Solution
from ma_gym.precoding.waterfilling import allocate_powers


class ZeroForcing:
    """Zero-forcing and power allocation for the users admitted so far on one drop.

    If the drop has weights, power is allocated for the weighted sum-SE, and `sum_se` and
    `sum_se_with` are weighted too. If it has queues, nobody gets more power than empties theirs.
    Those two values, which schedulers select by, always assume zero-forcing and Shannon's rates.
    `solution` has the drop's own precoder and link.

    Args:
        drop: The candidates' channels, and the power budget.
        users: The indices of users to admit at once, in this order.
    """

    def __init__(self, drop: Drop, users: Iterable[int] = ()) -> None:
        self.drop = drop
        self.factors = schur.empty_factors(drop)
        for user in users:
            self.admit(user)

    def __len__(self) -> int:
        return int(self.factors.size[0])

    @property
    def users(self) -> Ints:
        """(n,) the admitted users, in order of admission."""
        return self.factors.users[: len(self)].copy()

    @property
    def sum_se(self) -> float:
        """The sum spectral efficiency in bit/s/Hz."""
        return float(self.factors.values[len(self)])

    @property
    def powers(self) -> Floats:
        """(n,) the powers, in units of the noise power."""
        f, n = self.factors, len(self)
        powers = np.empty(n)
        allocate_powers(f.inverse_gains[n, :n], f.weights, f.sinr_caps, f.power, f.is_equal, powers)
        return powers

    def residual_gain(self, user: int) -> float:
        """The part of a user's gain ‖h‖² that lies outside the span of those admitted.

        Args:
            user: Its index in the drop, from 0 to K − 1.

        Returns:
            A linear power gain, or 0 if the user cannot be admitted.
        """
        user = checks.integer("user", user, 0, self.drop.num_users - 1)
        return schur.propose(self.factors, user, schur.SPAN_TOLERANCE)

    def sum_se_with(self, user: int) -> float:
        """Try a user without admitting it.

        Args:
            user: Its index in the drop, from 0 to K − 1.

        Returns:
            The sum-SE with that user too, in bit/s/Hz, or −inf if it cannot be admitted.
        """
        return float(self.factors.values[len(self) + 1]) if self.residual_gain(user) else -np.inf

    def admit(self, user: int) -> None:
        """Admit a user, by the Schur update.

        Args:
            user: Its index in the drop, from 0 to K − 1.

        Raises:
            ValueError: If its residual gain is 0.
        """
        if not self.residual_gain(user):
            raise ValueError(
                f"user {user} cannot be admitted: it is admitted already, its channel is zero or "
                "lies in the span of those admitted, or max_layers are admitted"
            )
        schur.commit(self.factors)

    def clear(self, keep: int = 0) -> None:
        """Take back admissions.

        Args:
            keep: How many of the first admissions stay.
        """
        self.factors.size[0] = checks.integer("keep", keep, 0, len(self))

    def inverse_gram(self) -> Complexes:
        """(n, n) the paper's G = (HᴴH)⁻¹, as the sum of the Schur updates."""
        terms = self._terms()
        return terms.T @ terms.conj()

    def solution(self) -> Solution:
        """The precoders (under zf the columns of H G, normalised), powers, SINRs and rates."""
        f, n, drop = self.factors, len(self), self.drop
        inverse_gains, powers = f.inverse_gains[n, :n], self.powers
        if drop.precoder == "rzf" and n:
            precoders = beams(drop.channels[self.users], drop.power, drop.error_model.leakage)
            sinr = compute_sinr(drop.channels[self.users], precoders, powers)
        else:
            precoders = f.basis[:n].T @ self._terms().conj() / np.sqrt(inverse_gains)
            sinr = powers / inverse_gains
        return Solution(self.users, precoders, powers, drop.rates(sinr), sinr)

    def expected_sinr(self) -> Floats:
        """(n,) the linear SINRs to expect, from the estimates and the size of their errors."""
        drop, users, n = self.drop, self.users, len(self)
        if drop.precoder == "rzf":
            responses = np.abs(drop.channels[users].conj() @ self.solution().precoders) ** 2
        else:
            responses = np.diag(1 / self.factors.inverse_gains[n, :n])
        antenna_gains = drop.gains[users] / drop.num_antennas
        return drop.error_model.expected_sinr(responses, self.powers, antenna_gains)

    def _terms(self) -> Complexes:
        return np.tril(self.factors.terms[: len(self), : len(self)])
