"""Sound inputs, cut and spliced. `targets.py` says how to run these for longer."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz.targets import EXAMPLES, TARGETS, model, table

PIECES = [
    *(bytes([byte]) for byte in b"\"'\\,;\t\n\r .-_:/()[]{}^=#0\0\xff"),
    *(
        word.encode()
        for word in ("1e999", "nan", "null", "true", "\\ud800", "²", "٣", "\ufeff", "9" * 5000, " " * 5000)
    ),
]
EDITS = st.tuples(st.integers(0, 10_000), st.integers(0, 8), st.sampled_from(PIECES) | st.binary(max_size=3))


@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=EXAMPLES)
@given(seed=st.integers(0, 20), edits=st.lists(EDITS, max_size=4))
def test_damaged_input_is_read_or_refused(name, seed, edits):
    target, seeds = TARGETS[name]
    data = seeds[seed % len(seeds)]
    for place, length, piece in edits:
        place %= len(data) + 1
        data = data[:place] + piece + data[place + length :]
    target(data)


HEADINGS = ["time", "A", "B", "", "tag", "value", "Quality", "Date", "Zeit UTC", "t [min]", "A [m]", "unit", "# x"]
CELLS = [
    *(
        "",
        " ",
        "A",
        "B",
        "1",
        "0",
        "192",
        "1.234",
        "1,234",
        "0,5",
        "-1e308",
        "Bad",
        "Total",
        "# x",
        "#",
        "\ufeff",
        "\x1a",
    ),
    *("2025-03-13", "2025-10-26 02:30", "2025-03-30 02:30", "01/02/25 24:00", "31.02.2025 1:00", "00/00/00", "10:00"),
    *("9999-12-31 24:00", "0001-01-01T00:00+23", "1 Mar 25 1:00 PM +99", "45729.5", "1741860000", "20250313100000"),
]


@settings(max_examples=EXAMPLES)
@given(st.randoms(use_true_random=True))
def test_a_table_of_odd_cells_is_read_or_refused(random):
    width = random.randint(1, 6)
    usual = random.choices(CELLS, k=width)
    rows = [random.choices(HEADINGS, k=width)]
    rows += [[random.choice(CELLS) if random.random() < 0.2 else c for c in usual] for _ in range(random.randint(0, 5))]
    rows = [[*row, random.choice(CELLS)][: width + random.choice([0, 0, 0, 0, 1, -1])] for row in rows]
    table("\n".join(map(random.choice(";;\t, ").join, rows)).encode())


@settings(max_examples=EXAMPLES)
@given(st.randoms(use_true_random=True))
def test_a_model_of_odd_references_is_expanded_or_refused(random):
    def name():
        return random.choice("uckabxwyt")

    def formula():
        return random.choice(["{}", "{} * {}", "{} / {}", "{}^{}", "0", "1", "1e200", "log({})"]).format(name(), name())

    lines = ['inputs = ["u"]', "constants.c = 1", "parameters.k = 1", f'outputs.y = "{formula()}"']
    lines += [f'define.{key} = "{formula()}"' for key in "ab"]
    lines += [f'states.{key} = {{initial = "{formula()}", rate = "{formula()}", noise = 1}}' for key in "xw"]
    extras = [
        f'optional.u.instead.{random.choice("uab")} = "{formula()}"',
        f'watch.{name()} = {{value = "{formula()}"}}',
        f'outputs.{name()} = "{formula()}"',
        f'publish = ["{name()}", "{name()}"]',
    ]
    model("\n".join(lines + random.sample(extras, random.randint(0, 2))).encode())
