"""`softgauge run`."""

from softgauge.cli.options import Overrides, PlantFile


def run(plant_file: PlantFile, overrides: Overrides = None) -> None:
    """Run the service: samples in from MQTT or other sources, records out, and metrics for Prometheus."""
    from softgauge.base.settings import naming
    from softgauge.plant import load_plant
    from softgauge.service.process import run_until_signalled
    from softgauge.service.service import Service

    plant = load_plant(plant_file, overrides or ())
    with naming(plant_file):
        run_until_signalled(lambda stop: Service(plant, folder=plant_file.parent).run(stop))
