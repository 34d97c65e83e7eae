from unittest.mock import Mock

import pytest
from shop import exports

from arbiter.testing import read_events


@pytest.fixture
def export(client, order):
    """The URL of an export of two orders, whose task has yet to run."""
    for item in ("tea", "cake"):
        order(item)
    return f"/exports/{client.post('/exports').json['id']}"


def logged(client, export):
    events = read_events(client.get(f"{export}/log"))
    return [event.data["text"] for event in events if event.type == "line"]


def test_an_export_reports_its_progress_and_keeps_a_log(client, export, run_task):
    run_task()
    _, *steps, done = read_events(client.get(f"{export}/progress"))
    assert [step.data for step in steps] == [{"total": 2}, {"done": 1}, {"done": 2}]
    assert done.data["ok"]
    assert [line.split()[-1] for line in logged(client, export)] == ["tea", "cake"]


def test_a_repeated_post_starts_no_second_export(client, published, run_task):
    first = client.post("/exports").json
    assert client.post("/exports").json == first
    run_task()
    assert client.post("/exports").json == first
    second = client.post("/exports", data={"after": first["id"]}).json
    assert [event.data for event in published] == [first, second] and second != first


def test_a_canceled_export_sends_nothing(client, export, run_task):
    assert client.post(f"{export}/cancel").json == {"canceled": True}
    run_task()
    assert read_events(client.get(f"{export}/progress"))[-1].data["error"] == "canceled"
    assert logged(client, export) == ["Canceled."]


def test_a_failed_export_says_why(client, export, run_task, monkeypatch):
    monkeypatch.setattr(exports, "send_to_accounting", Mock(side_effect=OSError("no answer")))
    with pytest.raises(OSError):
        run_task()
    assert read_events(client.get(f"{export}/progress"))[-1].data["error"] == "OSError: no answer"
    assert logged(client, export) == ["OSError: no answer"]


def test_another_user_can_neither_follow_nor_cancel_it(export, log_in, run_task):
    run_task()
    stranger = log_in("stranger")
    assert stranger.get(f"{export}/progress").status_code == 404
    assert stranger.get(f"{export}/log").status_code == 404
    assert stranger.post(f"{export}/cancel").status_code == 404
