"""Text files as people save them: their encodings, and specs in JSON or TOML."""
