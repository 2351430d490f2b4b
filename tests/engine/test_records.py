import json

from hypothesis import given
from hypothesis import strategies as st

from softgauge.engine.records import to_json

TEXT = st.text(st.characters() | st.sampled_from("\ud800\u2028°"))


@given(st.dictionaries(TEXT, TEXT | st.floats(allow_nan=False, allow_infinity=False) | st.booleans() | st.none()))
def test_json_is_one_line_of_ascii_that_keeps_every_digit_and_letter(record):
    text = to_json(record)
    assert text.isascii()
    assert "\n" not in text
    assert json.loads(text) == json.loads(json.dumps(record))
