"""The filter behind the Python API and the server. `algorithm.py` is the paper's Algorithm 2."""
