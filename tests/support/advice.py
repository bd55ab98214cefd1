"""Following a message's advice, as a user would."""

import re
import shlex

_NUMBERS = {"station_m": float, "drop_range": int}


def advised(message, *names):
    """The settings for the first flag of each of `names` that `message` suggests with a value."""
    settings = {}
    for name in names:
        flag = "--" + name.replace("_", "-")
        if name in _NUMBERS:
            words = re.search(rf"{flag}((?: -?[\d.]*\d)+)", str(message))[1].split()
            settings[name] = tuple(map(_NUMBERS[name], words))
        else:
            value = re.search(rf"{flag} ('[^']*'|(?!NAME)[^\s]*[^\s,.:])", str(message))[1]
            settings[name] = shlex.split(value)[0]
    return settings
