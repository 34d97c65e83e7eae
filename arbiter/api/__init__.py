"""The routes: one package and one blueprint for each dialect."""

from arbiter.api.account.routes import blueprint as account
from arbiter.api.chats.agui.routes import blueprint as agui
from arbiter.api.chats.routes import blueprint as chats
from arbiter.api.job_logs.routes import blueprint as run_logs
from arbiter.api.ops.routes import blueprint as ops
from arbiter.api.runs.routes import blueprint as runs
from arbiter.api.schedules.routes import blueprint as schedules
from arbiter.api.sessions.routes import blueprint as sessions
from arbiter.api.streams.routes import blueprint as streams
from arbiter.api.task_events.routes import blueprint as task_events
from arbiter.api.webhooks.routes import blueprint as webhooks

BLUEPRINTS = (
    streams,
    runs,
    chats,
    agui,
    run_logs,
    sessions,
    task_events,
    schedules,
    webhooks,
    account,
    ops,
)
