"""The model interface, the built-in PDEs and the high-fidelity solver."""
