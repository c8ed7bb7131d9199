"""Where the sensors go next: the paper's Algorithm 1, within the limits on their motion."""
