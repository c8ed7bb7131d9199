"""Twin experiments: a simulated truth, virtual sensors that read it, and the study of the paper."""
