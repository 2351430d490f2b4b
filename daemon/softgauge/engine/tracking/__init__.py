"""One estimator: a window is fitted, judged by the gate, and pooled with those before it."""
