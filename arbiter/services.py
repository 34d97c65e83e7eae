"""The background services that each worker runs. They start in this order, and stop in reverse."""

from arbiter.job_logs.writes import LoggedRuns
from arbiter.runs.executor import Executor
from arbiter.runs.handover import Handover
from arbiter.runs.lifecycle import Runs
from arbiter.schedules.scheduler import Scheduler
from arbiter.sessions.envelopes import SessionRetention
from arbiter.streams.writes import StreamRetention
from arbiter.task_events.outbox import ReplayWindow
from arbiter.webhooks.delivery import WebhookSender

SERVICES = (
    StreamRetention,
    Runs,
    Handover,
    Executor,
    LoggedRuns,
    SessionRetention,
    ReplayWindow,
    Scheduler,
    WebhookSender,
)
