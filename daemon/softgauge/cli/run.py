"""`softgauge run`."""

from softgauge.cli.options import Overrides, PlantFile


def run(plant_file: PlantFile, overrides: Overrides = None) -> None:
    """Run the service: samples in from MQTT or other sources, records out, and metrics for Prometheus."""
    import signal

    # Until it can be obeyed, a reload must not end the process.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from softgauge.service.process import run_until_signalled
    from softgauge.service.reloading import Runner

    run_until_signalled(Runner(plant_file, overrides or ()).run)
