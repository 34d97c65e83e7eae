import json
import re
import tomllib
from pathlib import Path

import pytest

from arbiter import Arbiter
from tests.released.interface import breaks, interface
from tests.support.release import LATEST, RELEASES, checkout
from tests.support.server import ROOT


def released(commit):
    return json.loads((Path(__file__).with_name(commit) / "interface.json").read_text())


@pytest.mark.parametrize("commit", RELEASES)
def test_every_released_route_name_argument_flag_and_setting_is_still_there(commit):
    assert list(breaks(released(commit), interface())) == []


def test_the_version_has_risen_since_the_last_release_and_has_its_upgrade_steps():
    def version(root):
        return tomllib.loads((root / "pyproject.toml").read_text())["project"]["version"]

    now, before = (tuple(map(int, version(root).split("."))) for root in (ROOT, checkout()))
    assert now > before
    assert json.loads((ROOT / "browser/package.json").read_text())["version"] == version(ROOT)
    assert f"## To {version(ROOT)}\n" in (ROOT / "docs/upgrading.md").read_text()


def test_every_export_and_option_of_the_released_browser_module_is_still_there():
    def declared(root):
        types = (root / "browser/arbiter.d.ts").read_text()
        found = re.findall(r"^export (?:declare )?\w+ \w+|^ +\w+\??(?=[:(])", types, re.M)
        return set(map(str.strip, found))

    assert len(declared(checkout())) > 10 and declared(checkout()) - declared(ROOT) == set()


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
    assert f"arbiter.Arbiter.close {complaint}" in breaks(released(LATEST), interface())
