import json
from pathlib import Path

import pytest

from arbiter import Arbiter
from tests.released.interface import breaks, interface

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


def test_every_released_route_name_argument_flag_and_setting_is_still_there():
    assert list(breaks(RELEASED, interface())) == []


@pytest.mark.parametrize(
    ("close", "complaint"),
    [
        (lambda self, name, *, tenant="default": None, "has lost session"),
        (lambda self, why, name, tenant="default", session=None: None, "has moved name"),
        (lambda self, name, tenant="", session=None: None, "has changed the default of tenant"),
        (lambda self, name, why, tenant="default", session=None: None, "now requires why"),
    ],
)
def test_the_guard_notices_a_changed_signature(monkeypatch, close, complaint):
    monkeypatch.setattr(Arbiter, "close", close)
    assert f"arbiter.Arbiter.close {complaint}" in breaks(RELEASED, interface())
