"""The settings of every task. Each of these files builds on those before it.

| file | has |
|---|---|
| `groups` | each setting's declaration, with its default and its help |
| `derived` | what follows from the settings, such as the array and the number of users |
| `no_effect` | the cases in which a setting has no effect beside the others |
| `checked` | `Settings`, which checks them as a whole |

A default stands in one place: the setting's field, which a task's settings may declare again.
"""

from ma_gym.envs.settings.checked import Settings

__all__ = ["Settings"]
