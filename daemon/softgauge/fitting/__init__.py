"""Calibration of a model against data: objectives, the fit and its report."""
