"""Run the web server and a Celery worker, until Ctrl-C or until either ends."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from shop import create_app, db

COMMANDS = [
    ["gunicorn", "--bind", f"127.0.0.1:{os.environ.get('PORT', 8000)}", "shop:create_app()"],
    ["celery", "--quiet", "-A", "worker", "worker", "--concurrency", "2", "--loglevel", "INFO"],
]

app = create_app()
with app.app_context():
    db.create_all()
    db.engine.dispose()
# Celery makes a SQLite broker at the first use, and fails if two processes do so at once.
celery = app.extensions["celery"]
with celery.connection_for_write() as broker:
    celery.amqp.default_queue(broker).declare()

for number in (signal.SIGINT, signal.SIGTERM):  # A shell's background job would ignore the first.
    signal.signal(number, signal.default_int_handler)
here = Path(__file__).parent
children = [subprocess.Popen([sys.executable, "-m", *command], cwd=here) for command in COMMANDS]
failed = False
with suppress(KeyboardInterrupt):
    os.wait()
    failed = True
signal.signal(signal.SIGINT, signal.SIG_IGN)  # Another Ctrl-C is for Celery, which then hurries.
for child in children:
    child.terminate()  # gunicorn ends its streams, and Celery finishes the tasks that it has begun.
for child in children:
    child.wait()
sys.exit(failed)
