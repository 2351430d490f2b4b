"""Writes data.csv: three days of the demo's plant. Its kla_ref starts at 5 per hour and falls by a fifth on day two."""

from softgauge.demo.plant import Scenario, simulate

simulate(Scenario(), hours=72)[0].to_csv("data.csv", float_format="%.3f")
