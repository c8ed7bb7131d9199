"""The `kalman` estimator: an ensemble square-root filter whose corrected members carry V(t)."""
