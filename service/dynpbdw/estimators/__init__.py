"""From readings to a state: PBDW, and a Bayesian estimator that remembers every batch."""
