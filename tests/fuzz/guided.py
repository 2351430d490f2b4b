"""Runs one target under Atheris: `python tests/fuzz/guided.py TARGET [libFuzzer's options]`."""

import logging
import sys
from pathlib import Path
from tempfile import mkdtemp

if __name__ == "__main__":
    import atheris

    sys.path.insert(0, str(Path(__file__).parents[1]))
    with atheris.instrument_imports(include=["softgauge", "softgauge_connectors"]):
        from fuzz.targets import TARGETS

    logging.disable()
    target, seeds = TARGETS[sys.argv[1]]
    corpus = Path(mkdtemp(prefix="softgauge-corpus-"))
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup([sys.argv[0], str(corpus), "-timeout=10", "-print_final_stats=1", *sys.argv[2:]], target)
    atheris.Fuzz()
