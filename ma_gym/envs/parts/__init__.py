"""The parts that a task is composed of.

| part | lasts for | decides |
|---|---|---|
| `scene_generator` | the environment | the settings and the `scene` of each episode |
| `channel_process` | an episode | when the channels change, and when they are estimated anew |
| `time_steps` | an episode | what each slot offers, and what happens as it closes |
| `allocation` | one slot | the order of its subbands, and the rates that they give together |
| `resource` | one subband | who is admitted, with which beams, powers, SINRs and rates |
| `rendering`, `viewer` | | which slot is drawn, and how |
| `reward` | | what the episode has earned |
"""
