"""The names and flags of the releases from 3f48c8d on are all still there."""

import json
from functools import cache
from pathlib import Path

import pytest
from release_checks import assert_names_hold
from write_3f48c8d import find, flags

import baselines

RELEASES = ["3f48c8d", "749858e", "63ab655"]
# The help of those releases offered these flags, though the id refused them. Now it does not.
OF_A_MIX = {"--mix-arrays", "--mix-scenarios", "--mix-snr-db", "--mix-users"}
NEVER_TAKEN = {
    "train --env ModularMIMOSchedTraffic-v0": OF_A_MIX,
    "train --env ModularMIMOSchedNR-v0": OF_A_MIX | {"--mix"},
    "train --env ModularMIMOSchedNR-v1": OF_A_MIX,
    "train --env ModularMIMOSchedHybrid-v0": {"--start-rule"},
}


def stored(release, name):
    return json.loads((Path(__file__).parent / release / f"{name}.json").read_text())


def entries(name):
    """Each release's entries in that file, as the parameters of a test."""
    found = ((release, *entry) for release in RELEASES for entry in stored(release, name).items())
    return [pytest.param(key, value, id=f"{release} {key}") for release, key, value in found]


present_flags = cache(flags)


@pytest.mark.parametrize(("place", "names"), entries("names"))
def test_each_public_name_is_there_with_its_parameters(place, names):
    assert_names_hold(find(place), names)


@pytest.mark.parametrize(("command", "released"), entries("flags"))
def test_each_command_has_its_flags(command, released):
    assert released and set(released) - set(present_flags(command)) == NEVER_TAKEN.get(
        command, set()
    )


@pytest.mark.parametrize("release", RELEASES)
def test_each_scheduler_has_its_name(release):
    assert set(stored(release, "expected")["policies"]) <= set(baselines.NAMES)
