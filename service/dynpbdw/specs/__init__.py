"""The spec of a session: its keys, the presets, its defaults, and whether it can be run."""
