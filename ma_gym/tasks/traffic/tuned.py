"""The parameters of the queue rules on version 1, from `ma-gym tune`. docs/traffic.md says how."""

STEADY_RULES: dict[str, dict[str, float]] = {}
