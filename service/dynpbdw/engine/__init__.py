"""The filter behind the Python API and the server: its parts, its state and its step."""
