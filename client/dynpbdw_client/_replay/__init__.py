"""Sending a recorded log through a session."""
