import shutil

import numpy as np
import pandas as pd
import pytest

from softgauge.demo.plant import HEALTHY, simulate
from support.manual import ROOT, blocks


@pytest.fixture(scope="session")
def export():
    """Half a day of a tank, under the names that the manual uses."""
    data = simulate(HEALTHY, 12)[0].round(3)
    named = {"DO_5": data.DO, "AIR_5": data.AIR, "AIR_4": data.AIR_B + data.AIR_C, "AIR_TOTAL": data.AIR_TOTAL}
    return pd.DataFrame(named | {"DO_4": data.DO_IN, "Q_TANK": data.FLOW})


@pytest.fixture
def folder(tmp_path, export, monkeypatch):
    """The working folder, with each file that the manual speaks of."""
    monkeypatch.chdir(folder := shutil.copytree(ROOT / "examples", tmp_path / "work" / "examples").parent)
    export[["DO_5", "AIR_5"]].to_csv("export.csv")
    table = export.rename(columns={"AIR_5": "FIT-105.PV"})
    for name, part in (
        ("data", table),
        ("north", table),
        ("south", table),
        ("march", table[:400]),
        ("april", table[400:]),
    ):
        part.to_csv(f"{name}.csv")
    time = np.arange(1.0, 13)
    for name, start in (("batch", 60), ("other", 40), ("low", 10), ("high", 40)):
        substrate = start * np.exp(-0.2 * time) + np.random.default_rng(start).normal(0, 0.1, len(time))
        pd.DataFrame({"time": time, "substrate": substrate}).to_csv(f"{name}.csv", index=False)
    plants = dict.fromkeys(("plant", "north", "south"), "configuration")
    for name, page in (plants | {"problem": "fitting", "meters": "reconciliation"}).items():
        (folder / f"{name}.toml").write_text(blocks("toml", page=page)[0].text)
    return folder
