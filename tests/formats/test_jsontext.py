import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from arbiter.errors import Invalid
from arbiter.formats import decoding, jsontext

ANY_TEXT = st.text(st.characters(exclude_categories=[]))
NUMBERS = st.from_regex(
    r"-?(0|[1-9][0-9]{0,40})(\.[0-9]{1,30})?([eE][+-]?[0-9]{1,4})?", fullmatch=True
)


@given(st.lists(NUMBERS))
def test_numbers_keep_their_spelling(numbers):
    text = '{"z":[' + ",".join(numbers) + '],"a":1}'
    assert jsontext.dumps(jsontext.loads(text)) == text


@given(ANY_TEXT)
def test_any_string_becomes_one_line_of_valid_utf8(text):
    written = jsontext.dumps(text).encode().decode()
    assert len(written.splitlines()) == 1
    assert json.loads(written) == json.loads(json.dumps(text))


def test_a_constant_is_refused_with_its_place_but_not_inside_a_string():
    with pytest.raises(Invalid, match="line 2, column 7: NaN is not"):
        list(jsontext.values('{"NaN": "NaN"}\n{"a": NaN}', "body"))


@given(st.text(), st.integers(0, 40))
def test_cutting_keeps_the_longest_start_that_fits(text, most):
    start = decoding.cut(text, most)
    assert text.startswith(start) and len(start.encode()) <= most
    assert start == text or len(text[: len(start) + 1].encode()) > most


def test_a_verbatim_number_deep_in_a_large_value_is_encoded_in_two_passes(monkeypatch):
    text, passes, encode = "[" * 95 + "1," * 1000 + "1.10" + "]" * 95, [], jsontext._encode
    monkeypatch.setattr(jsontext, "_encode", lambda value: passes.append(1) or encode(value))
    assert jsontext.dumps(jsontext.loads(text)) == text and len(passes) == 1
