import configparser
import shlex

from arbiter.cli.worker import worker as worker_command
from tests.support.server import ROOT


def read(name):
    unit = configparser.ConfigParser(interpolation=None, strict=False)
    unit.read(ROOT / f"deploy/{name}.service")
    return unit


def test_systemd_never_gives_up_on_a_server_whose_database_is_away():
    unit = read("arbiter")
    # In [Service], systemd would ignore the first of these.
    assert (unit["Unit"]["StartLimitIntervalSec"], unit["Service"]["Restart"]) == ("0", "always")


def test_systemd_gives_the_worker_alone_its_term_and_waits_out_its_grace():
    service = read("arbiter-worker")["Service"]
    _, name, *flags = shlex.split(service["ExecStart"])
    grace = worker_command.make_context(name, flags).params["grace"]
    assert name == "worker" and float(service["TimeoutStopSec"]) > grace + 5
    assert (service["KillMode"], service["Restart"]) == ("mixed", "always")
