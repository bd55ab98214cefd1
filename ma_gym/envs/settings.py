"""The settings of `setting_groups` as flat keywords: checked once, with what follows from them."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import Field, dataclass, fields, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.common.memory import require_memory
from ma_gym.common.user_function import UserFunction
from ma_gym.data.own import OwnData, load_data
from ma_gym.envs.idle import Case, refused, unused
from ma_gym.envs.setting_groups import (
    FACADE,
    FILE,
    FUNCTION,
    GEOMETRY,
    HEIGHTS,
    PROPAGATION,
    REGION,
    ArrayGroup,
    BandGroup,
    FacadeGroup,
    KnowledgeGroup,
    OwnDataGroup,
    PropagationGroup,
    UsersGroup,
)
from ma_gym.link.rates import NR, as_link, link_rates
from ma_gym.precoding.drop import PRECODERS, check_sharing
from ma_gym.radio.band import (
    MAX_SUBBANDS,
    snr_db_from_power,
    subband_frequencies_hz,
    warn_unless_with_path_loss,
)
from ma_gym.radio.channels import check_model
from ma_gym.radio.estimation import ErrorModel
from ma_gym.radio.geometry import MAX_DISTANCE_M, ModularArray, with_heights
from ma_gym.radio.module_layout import as_centres
from ma_gym.radio.scenarios import SCENARIOS, Region

_WORKING_COPIES = 1.5  # Of an episode's arrays, while the next ones are made beside them.
_TWO_POWERS = "tx_power_dbm decides snr_db. Give only one of the two."


class UnknownSettingError(TypeError, ValueError):
    """Libraries that probe for a keyword, as TorchRL does, expect a TypeError in Python's words."""


@dataclass(frozen=True, kw_only=True)
class Settings(
    OwnDataGroup, KnowledgeGroup, PropagationGroup, UsersGroup, BandGroup, FacadeGroup, ArrayGroup
):
    """The array, the users and the channel, checked as a whole. The defaults are the paper's.

    Each field is also a keyword of `gym.make`, and a flag of the commands. A unit is the last part
    of a name, as in `carrier_hz`.
    """

    default_users: ClassVar[int] = 300

    def __post_init__(self) -> None:
        for name, neutral in (("rician_factor_db", math.inf), ("csi_error_db", -math.inf)):
            if getattr(self, name) == neutral:
                object.__setattr__(self, name, None)
        for name in self._file_settings():
            if isinstance(source := getattr(self, name), str | os.PathLike):
                object.__setattr__(self, name, Path(source).expanduser().absolute())
        if self.tx_power_dbm is not None:
            self._take_power()
        checks.snr_db(self.snr_db)
        check_sharing(self.max_layers, self.power_allocation)
        checks.number("bandwidth_hz", self.bandwidth_hz, 1, 1e12)
        checks.integer("num_subbands", self.num_subbands, 1, MAX_SUBBANDS)
        checks.choice("precoder", self.precoder, PRECODERS)
        model = check_model(self.channel_model, self.reference_gain_db)
        vars(self).update(channel_model=model, link=as_link(self.link))
        link_rates([0.5, 10, 1000], self.link)  # A faulty link of the user's fails here, at once.
        if self.rician_factor_db is not None:
            checks.number("rician_factor_db", self.rician_factor_db, -300, 300)
        checks.integer("num_scatterers", self.num_scatterers, 1, 1000)
        if self.csi_error_db is not None:
            checks.number("csi_error_db", self.csi_error_db, -300, 30)
        checks.number("phase_error_deg", self.phase_error_deg, 0, 180)
        checks.number("visible_share", self.visible_share, 1e-9, 1)
        checks.flag("wrap_visibility", self.wrap_visibility)
        if self.margin_db is not None:
            checks.number("margin_db", self.margin_db, 0, 100)
        if self.module_centres_m is not None:
            vars(self).update(module_centres_m=as_centres(self.module_centres_m))
        self._check_region()
        self._refuse_idle_settings()
        for applies, reason, names in self._unused_settings():
            self.warn_of_idle(reason, [n for n in names if applies and not self._describes(n)])
        checks.problem_size(self.drop_size, self.num_antennas)
        entries = len(self.frequencies_hz) * self.drop_size * self.num_antennas
        checks.integer("num_subbands x users x antennas", entries, 1, checks.MAX_CHANNEL_ENTRIES)
        if self.data is not None:
            count = None if self.num_users else self.drop_size
            self.data.check(self.array, self.snr_db, count, self._nearest_height_m)
            if self.data.channels is not None and self.tx_power_dbm is not None:
                warn_unless_with_path_loss(self.data.channels[0], self.carrier_hz, "Your channels")

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        """Like `Settings(**keywords)`, but an unknown name gets the list of those that exist."""
        if "__dataclass_fields__" not in vars(cls) and vars(cls).get("__annotations__"):
            advice = "needs @dataclass(frozen=True, kw_only=True), or its fields have no effect"
            warnings.warn(f"{cls.__name__} {advice}", stacklevel=2)
        cls._check_names(keywords)
        if "snr_db" in keywords and keywords.get("tx_power_dbm") is not None:
            raise ValueError(_TWO_POWERS)
        return cls(**keywords)

    @classmethod
    @lru_cache(maxsize=64)
    def names(cls) -> frozenset[str]:
        """Those of all the settings."""
        return frozenset(field.name for field in fields(cls))

    def scene_names(self) -> tuple[str, ...]:
        """The settings that make an episode's channels, positions and SNR."""
        power, own = ("snr_db", "tx_power_dbm"), ("channels", "positions")
        return (*power, *PROPAGATION, *FACADE, *GEOMETRY[1:], "num_scatterers", *own)

    @property
    def user_functions(self) -> dict[str, UserFunction]:
        """The settings that hold a function of the user's."""
        return {name: v for name, v in vars(self).items() if isinstance(v, UserFunction)}

    @property
    def moves_users(self) -> bool:
        """Whether users move during an episode, within the scenario's region."""
        return False

    @property
    def takes_margin(self) -> bool:
        """Whether `margin_db` can have an effect."""
        return self.link == NR

    def snr_db_for(self, own_channels: bool) -> float:
        """The SNR on modelled channels, or on your own. The two differ under `tx_power_dbm`."""
        if self.tx_power_dbm is None:
            return self.snr_db
        carrier_hz = None if own_channels else self.carrier_hz
        power = self.tx_power_dbm, self.bandwidth_hz, self.noise_figure_db
        return snr_db_from_power(*power, carrier_hz)

    def check_memory(self, num_envs: int = 1) -> None:
        """Refuse so many environments, if their episodes would not fit in memory.

        Args:
            num_envs: How many are held at a time.
        """
        job = "An episode" if num_envs == 1 else f"{num_envs:,} environments"
        remedy = "Lower num_users, num_subbands, num_scatterers or the number of antennas."
        has_paths = self.rician_factor_db is not None and self.channels is None
        rows = self.num_scatterers * has_paths + self.drop_size * (self.error_model is not None)
        entries = self.num_entries + self.num_subbands * rows * self.num_antennas
        require_memory(16 * entries * (num_envs + _WORKING_COPIES), job, remedy)

    def idle(self) -> dict[str, str]:
        """The settings whose value changes nothing beside the others, each with the reason."""
        cases = [*self._idle_settings(), *self._unused_settings()]
        return {name: reason for applies, reason, names in cases if applies for name in names}

    def warn_of_idle(self, reason: str, names: Iterable[str]) -> None:
        """Warn of each of `names` that is not at its default."""
        for name in names:
            if not np.array_equal(getattr(self, name), getattr(type(self), name)):
                warnings.warn(f"{name} has no effect {reason}", stacklevel=1)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other values, checked as a whole.

        Args:
            changes: The new values, by the names of their settings.
        """
        self._check_names(changes)
        if not changes:
            return self
        new = object.__new__(type(self))  # `replace` would load and copy the user's data again.
        vars(new).update({f.name: getattr(self, f.name) for f in fields(self)}, **changes)
        if new.tx_power_dbm is not None and "snr_db" in changes:
            raise ValueError(_TWO_POWERS)
        if "snr_db" not in changes and (self.tx_power_dbm, new.tx_power_dbm) != (None, None):
            vars(new)["snr_db"] = type(self).snr_db
        reads_anew = any(hasattr(OwnDataGroup, name) or name == "num_subbands" for name in changes)
        if not reads_anew and (self.positions is None or new.keeps_heights == self.keeps_heights):
            vars(new)["data"] = self.data
        new.__post_init__()
        return new

    def record(self) -> dict[str, Any]:
        """The settings as JSON can hold them, with a digest of any data."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        for name, value in values.items():
            if isinstance(value, Path | UserFunction):
                values[name] = str(value)
            elif value is not None and name in self._file_settings():
                values[name] = "an array"
        values |= {"num_users": self.drop_size, "data": self.data and self.data.digest}
        return {name: np.asarray(value).tolist() for name, value in values.items()}

    @classmethod
    def completed(cls, record: dict[str, Any]) -> dict[str, Any]:
        """A stored `record`, with the default of each setting that has been added since."""
        return {f.name: default_of(f) for f in fields(cls) if f.name not in record} | record

    @classmethod
    def naming_code(cls, record: dict[str, Any]) -> list[str]:
        """The settings whose value in a stored `record` would import a function of the user's."""
        names = (field.name for field in fields(cls) if field.metadata == FUNCTION)
        return [name for name in names if ":" in str(record.get(name))]

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # It never changes, and may hold gigabytes of channels.

    @cached_property
    def drop_size(self) -> int:
        """The number of users in a drop, K."""
        available = self.data.num_users if self.data else checks.MAX_USERS
        if self.num_users is None:
            return min(self.default_users, available)
        return checks.integer("num_users", self.num_users, 1, min(available, checks.MAX_USERS))

    @property
    def num_antennas(self) -> int:
        """The array's, or those of the user's own channels."""
        if self.data is None or self.data.channels is None:
            return self.array.num_antennas
        return self.data.channels.shape[2]

    @property
    def num_entries(self) -> int:
        """About how many complex numbers an episode holds."""
        return self.num_subbands * self.drop_size * self.num_antennas

    @cached_property
    def frequencies_hz(self) -> Floats:
        """(B,) the centre of each subband."""
        if self.num_subbands == 1:
            return np.array([self.carrier_hz], np.float64)
        return subband_frequencies_hz(self.carrier_hz, self.bandwidth_hz, self.num_subbands)

    @cached_property
    def error_model(self) -> ErrorModel | None:
        """How estimates differ from the channels, if they do."""
        if self.csi_error_db is None and not self.phase_error_deg:
            return None
        ratio = 0 if self.csi_error_db is None else 10 ** (self.csi_error_db / 10)
        return ErrorModel(float(ratio), math.radians(self.phase_error_deg))

    @cached_property
    def data(self) -> OwnData | None:
        """The user's own channels and positions."""
        return load_data(self)

    @cached_property
    def array(self) -> ModularArray:
        """The antenna array. Where heights are kept, the Z of `station_m` is its height."""
        values = {field.name: getattr(self, field.name) for field in fields(ModularArray)}
        if self.station_m is not None and np.shape(self.station_m) == (3,) and self.keeps_heights:
            values["height_m"] = checks.number("station_m", self.station_m[2], -1e7, 1e7)
            if self.height_m not in (0, values["height_m"]):
                raise ValueError("height_m and the Z of station_m differ. Give only one of them.")
        return ModularArray(**values)

    @property
    def keeps_heights(self) -> bool:
        """Whether the z of the user's own positions stays a third coordinate."""
        names = {*FACADE, *HEIGHTS} - {"downtilt_deg", "grid_spacing_m"}
        is_spatial = any(not np.array_equal(vars(self)[n], getattr(Settings, n)) for n in names)
        return bool(self.use_heights) or (is_spatial and self.channels is None)

    @cached_property
    def user_heights_m(self) -> tuple[float, float]:
        """The lowest and the highest that a user can stand, unless it has a height of its own."""
        limit = MAX_DISTANCE_M
        height = checks.number("user_height_m", self.user_height_m, -limit, limit)
        if self.user_height_range_m is None:
            return height, height
        return checks.interval("user_height_range_m", self.user_height_range_m, -limit, limit)

    @cached_property
    def region(self) -> Region:
        """The scenario's region, with the ranges that were set."""
        region = SCENARIOS[checks.choice("scenario", self.scenario, SCENARIOS)]
        values = {name: getattr(self, name) for name in REGION}
        changes = {name: v for name, v in values.items() if v is not None and v is not False}
        own = [field.name for field in fields(region)]
        for name in changes:
            checks.choice(f"a setting of scenario {self.scenario!r}", name, own)
        return replace(region, **changes)

    @classmethod
    def _check_names(cls, given: Iterable[str]) -> None:
        for name in given:
            if name not in cls.names():
                raise UnknownSettingError(
                    f"__init__() got an unexpected keyword argument {name!r}: a setting must be "
                    f"one of {', '.join(field.name for field in fields(cls))}; got {name!r}"
                )

    @property
    def _nearest_height_m(self) -> float:
        """Of the heights that users can get, the nearest to the array's."""
        low, high = self.user_heights_m
        return min(max(self.array.height_m, low), high)

    def _check_region(self) -> None:
        """Refuse a region in which a user could stand inside the array."""
        nearest = self.region.nearest_points()
        if self._nearest_height_m:
            nearest = with_heights(nearest, self._nearest_height_m)
        ranges = " and ".join(field.name for field in fields(self.region)[:2])
        self.array.check_positions(nearest, ranges)

    def _take_power(self) -> None:
        """Set `snr_db` from `tx_power_dbm`."""
        if self.normalize:
            raise ValueError("normalize removes the path loss, so tx_power_dbm has no meaning")
        if self.reference_gain_db:
            warnings.warn(
                "tx_power_dbm includes the free-space loss over the first metre, and "
                "reference_gain_db is added to that.",
                stacklevel=1,
            )
        snr_db = self.snr_db_for(own_channels=self.channels is not None)
        if self.snr_db not in (type(self).snr_db, snr_db):
            raise ValueError(_TWO_POWERS)
        object.__setattr__(self, "snr_db", snr_db)

    def _file_settings(self) -> list[str]:
        return [field.name for field in fields(self) if field.metadata == FILE]

    def _refuse_idle_settings(self) -> None:
        """A setting that would silently do nothing is a mistake."""
        for applies, reason, names in self._idle_settings():
            for name in names if applies else ():
                own = getattr(type(self), name)
                defaults = own, getattr(Settings, name, own)
                if not any(np.array_equal(getattr(self, name), each) for each in defaults):
                    raise ValueError(f"{name} has no effect {reason}")

    def _describes(self, name: str) -> bool:
        """Whether an unused setting only repeats what the user's data or offsets say."""
        places = self.module_centres_m or self.module_offsets_m
        if name == "num_modules" and places is not None:
            return self.num_modules == len(places)
        is_size = name in ("num_modules", "module_size")
        return is_size and self.array.num_antennas == self.num_antennas

    def _unused_settings(self) -> list[Case]:
        """The cases in which a setting without effect gets a warning. A task can add its own."""
        return unused(self)

    def _idle_settings(self) -> list[Case]:
        """Those in which it gets an error."""
        return refused(self)


def default_of(declared: Field[Any]) -> Any:
    """The default of a dataclass's field; `MISSING` if it has none."""
    return declared.default_factory() if callable(declared.default_factory) else declared.default
