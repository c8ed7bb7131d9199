"""The background space V(t): dynamical low rank for a model, or the leading space of snapshots."""
