"""One window: its Kalman filter and its fit."""
