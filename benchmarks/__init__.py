"""Measurements of speed, memory and accuracy. Run each from the project's root: `make bench`."""
