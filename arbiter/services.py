"""The background services that each worker runs."""

from arbiter.conversations.service import Conversations
from arbiter.job_logs import writes as job_logs
from arbiter.older_releases import OlderChats, OlderRuns
from arbiter.runs import plans as runs
from arbiter.runs.executor import Executor
from arbiter.runs.handover import Handover
from arbiter.runs.lifecycle import Runs
from arbiter.runs.questions import Questions
from arbiter.runtime import Service
from arbiter.schedules import notifications
from arbiter.schedules.models import ScheduledRun
from arbiter.schedules.scheduler import Scheduler
from arbiter.sessions import envelopes as sessions
from arbiter.store.upkeep.retention import (
    DAY_SECONDS,
    delete_rows_chore,
    expiry_chores,
    trim_chores,
    watch_streams,
)
from arbiter.streams import writes as named_streams
from arbiter.streams.lists import forget_old_lists
from arbiter.streams.viewers import Viewers
from arbiter.task_events import outbox
from arbiter.webhooks.delivery import WebhookSender
from arbiter.webhooks.models import Delivery

#: How long notifications are kept, and the records of webhook attempts.
NOTICES_KEPT_DAYS = 7


class Retention(Service):
    """Tells the janitor how long each kind of data is kept."""

    def start(self) -> None:
        log, settings, janitor = self.runtime.log, self.runtime.settings, self.runtime.janitor
        add, days = janitor.add, settings.retention_days
        for kind, seconds in [
            (named_streams.KIND, days and days * DAY_SECONDS),
            (outbox.KIND, settings.task_replay_hours * 3600),
            (notifications.KIND, NOTICES_KEPT_DAYS * DAY_SECONDS),
        ]:
            add(*trim_chores(kind, seconds))
            watch_streams(janitor, kind, seconds)
        for kind in (runs.KIND, job_logs.KIND, sessions.KIND):
            add(*expiry_chores(log, kind, days, once_closed=kind != sessions.KIND))
            watch_streams(janitor, kind, days and days * DAY_SECONDS)
        add(delete_rows_chore(Delivery.attempted_at, NOTICES_KEPT_DAYS))
        add(forget_old_lists)
        if days:
            add(delete_rows_chore(ScheduledRun.completed_at, days))


#: They start in this order, and stop in reverse.
SERVICES = (
    Retention,
    Viewers,
    Runs,
    Conversations,
    OlderRuns,
    OlderChats,
    Handover,
    Questions,
    Executor,
    job_logs.JobLogLeases,
    Scheduler,
    WebhookSender,
)
