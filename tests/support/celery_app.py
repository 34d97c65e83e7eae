"""A host with a Celery task, whose worker has used Arbiter before it forks."""

import os
import tempfile
import time
from pathlib import Path

from celery import Celery, signals
from flask import Flask
from kombu.transport import filesystem
from kombu.utils.json import dumps

from arbiter import Arbiter, Event

arbiter = Arbiter()


class Folder(filesystem.Transport):
    """The one broker that needs no server and can carry `revoke`."""

    class Channel(filesystem.Channel):
        def _put(self, queue, payload, **_):
            # kombu's own lets a worker take a message that is still empty.
            descriptor, draft = tempfile.mkstemp(dir=self.data_folder_out)
            with open(descriptor, "w") as file:
                file.write(dumps(payload))
            Path(draft).rename(f"{self.data_folder_out}/{time.monotonic_ns()}.{queue}.msg")


def make_celery(folder):
    celery = Celery(set_as_current=False)
    folders = dict.fromkeys(["data_folder_in", "data_folder_out", "control_folder"], str(folder))
    celery.conf.broker_transport = f"{__name__}:Folder"
    celery.conf.broker_transport_options = folders | {"polling_interval": 0.05}
    return celery


celery = make_celery(os.environ.get("BROKER_FOLDER"))
app = Flask("tasks")


@signals.worker_init.connect
def use_before_forking(**_):
    arbiter.init_app(app)
    # The children inherit open connections, and the locks of threads that they do not have.
    assert arbiter.result(arbiter.start("echo", "hi")).text == "hi"


@celery.task(name="work")
def work(request_id):
    """It says where it runs, and then waits for the test's word on the stream of its own name."""
    with arbiter.write_run(request_id) as run, arbiter.write_log("work", lease_seconds=2) as log:
        print("begun", file=log)
        run.send(Event("begun", {"pid": os.getpid(), "log": log.id}))
        while not (told := arbiter.read(request_id)):
            if run.cancelled.wait(0.05):
                print("cancelled", file=log)
                return
        if told[0].data == "raise":
            raise ValueError("no such file")
        run.send("finished")
        print("finished", file=log)


@celery.task(
    name="flaky", bind=True, autoretry_for=(ConnectionError,), max_retries=2, default_retry_delay=0
)
def flaky(self, request_id, failures, keep_open):
    """It sends the number of each try, and raises in the first `failures` of them."""
    with arbiter.write_run(request_id) as run:
        if keep_open and self.request.retries < self.max_retries:
            run.keep_open_on(*self.autoretry_for)
        run.send(str(self.request.retries))
        if self.request.retries < failures:
            raise ConnectionError("no answer")
