import configparser

from tests.support.server import ROOT


def test_systemd_never_gives_up_on_a_server_whose_database_is_away():
    unit = configparser.ConfigParser(interpolation=None, strict=False)
    unit.read(ROOT / "deploy/arbiter.service")
    # In [Service], systemd would ignore the first of these.
    assert (unit["Unit"]["StartLimitIntervalSec"], unit["Service"]["Restart"]) == ("0", "always")
