"""The paper's proximal gradient methods, and `Adaptive`."""
