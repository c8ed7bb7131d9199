"""Simulations as people store them, converted to the one `.npz` layout that a server takes."""
