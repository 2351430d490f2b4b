from itertools import pairwise

import numpy as np
import pytest

from softgauge.demo.plant import HEALTHY, plant_document, simulate
from softgauge.engine.engine import Engine
from softgauge.engine.records import to_json
from softgauge.plant import parse_plant
from support.engine import hours, run, samples

DOCUMENT = plant_document(HEALTHY)
DATA = simulate(HEALTHY, 5)[0]


def feed(columns, cuts=()):
    engine = Engine(parse_plant(DOCUMENT))
    edges = [0, *cuts, len(columns[0])]
    records = [r for a, b in pairwise(edges) for r in engine.feed(*(column[a:b] for column in columns))]
    return records + engine.flush(), engine.refused


def in_order():
    return samples(Engine(parse_plant(DOCUMENT)), DATA)


@pytest.mark.parametrize("seed", range(5))
def test_batching_jitter_repeats_and_disorder_within_the_lateness_change_nothing(seed):
    rng = np.random.default_rng(seed)
    tag, time, value = in_order()
    sent = np.concatenate([np.arange(len(tag)), rng.choice(len(tag), 200)])
    sent = sent[np.argsort(time[sent] + rng.uniform(0, 80_000, len(sent)))]
    jittered = time + rng.integers(-20_000, 20_000, len(time))
    records, refused = feed((tag[sent], jittered[sent], value[sent]), np.sort(rng.choice(len(sent), 300)))
    assert records == feed(in_order())[0]
    assert refused == {"repeated": 200}


def test_a_late_sample_is_counted_and_changes_no_record():
    tag, time, value = in_order()
    records, refused = feed((np.insert(tag, 900, 0), np.insert(time, 900, time[800]), np.insert(value, 900, 9.0)))
    assert (records, refused) == (feed(in_order())[0], {"late": 1})


def test_no_record_uses_later_data():
    early = run(DOCUMENT, DATA[: hours(3)])
    assert early == run(DOCUMENT, DATA)[: len(early)]


def test_records_fall_on_multiples_of_every_whenever_the_data_start():
    assert [r["time"][11:16] for r in run(DOCUMENT, DATA[7:50])] == ["00:15", "00:30", "00:45"]


def test_a_year_without_data_is_not_filled_with_records():
    later = DATA.set_axis(DATA.index + np.timedelta64(365, "D"))
    records = run(DOCUMENT, DATA.combine_first(later))
    assert len(records) == 21 + 26 * 4 + 21
    assert records[-1]["values"]["kla_ref"]["status"] == "ok"


@pytest.mark.parametrize("seed", range(6))
def test_wild_values_stop_nothing_and_give_strict_json(seed):
    rng = np.random.default_rng(seed)
    data = simulate(HEALTHY, 12)[0]
    for _ in range(6):
        first = rng.integers(0, 600)
        wild = rng.choice([0, -1e9, 1e300, 1e-300, np.inf, 50])
        data.iloc[first : first + rng.integers(1, 90), rng.integers(4)] = wild
    assert len([to_json(record) for record in run(DOCUMENT, data)]) == 49
