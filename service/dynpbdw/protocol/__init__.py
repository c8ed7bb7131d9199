"""The wire contract: the spec, the messages, the presets and the encodings."""
