"""Gaussian averages, their Gram matrices, and beta with its gradient."""
