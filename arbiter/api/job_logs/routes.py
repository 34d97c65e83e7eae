"""The routes that write, list and follow job logs."""

from functools import partial

from flask import Response

from arbiter.access.keys import Scope
from arbiter.api.job_logs import schemas
from arbiter.api.job_logs.frames import line_at, log_start
from arbiter.api.job_logs.schemas import RunPath, TaskPath, body_lines
from arbiter.errors import Invalid
from arbiter.formats.jsontext import Verbatim
from arbiter.job_logs import writes
from arbiter.job_logs.lines import Lines, printed
from arbiter.job_logs.records import describe_log, total_lines
from arbiter.job_logs.writes import KIND, log_ref
from arbiter.store.append import Plan, Write
from arbiter.store.events import Filter
from arbiter.store.log import delete_plan
from arbiter.store.ranges import read_up_to
from arbiter.store.read import read_all
from arbiter.store.streams import Stream, find_stream, list_folders, list_streams
from arbiter.web.answers import answers, json_answer, no_content, streams
from arbiter.web.auth import current_tenant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import body_size, idempotency
from arbiter.web.current import current_runtime
from arbiter.web.inputs import body, errors_located_in, path, query, reads
from arbiter.web.schemas import ListQuery
from arbiter.web.sse import sse_response

blueprint = Api("run_logs", name_rules={"/api/tasks/": f"must match {schemas.TASK_NAME}"})

RUNS = "/api/tasks/<taskName>/runs"
RUN = f"{RUNS}/<runId>"
ONLY_LINES = Filter(types=frozenset({"line"}))


@blueprint.get("/api/tasks")
@requires(Scope.EVENTS_READ)
@query(ListQuery)
@answers(200, schemas.TaskList)
def list_tasks(limit: int, before: str | None) -> Response:
    """List the names of the tasks that have runs, the most recently run first."""
    names = list_folders(current_runtime().db, current_tenant(), KIND)
    if before is not None:
        if before not in names:
            raise Invalid("query.before", "names no task")
        names = names[names.index(before) + 1 :]
    return json_answer({"tasks": names[:limit], "has_more": len(names) > limit})


@blueprint.post(RUNS)
@requires(Scope.EVENTS_WRITE)
@path(TaskPath)
@body(schemas.OpenRun)
@answers(201, schemas.LoggedRun)
def open_run(task_name: str, lease_seconds: float, max_lines: int | None) -> Response:
    """Open a run of a task, to send its log to."""
    log, tenant = current_runtime().log, current_tenant()
    opened = writes.open_log(log, tenant, task_name, lease_seconds, max_lines, idempotency())
    return json_answer(opened, 201)


@blueprint.get(RUNS)
@requires(Scope.EVENTS_READ)
@path(TaskPath)
@query(ListQuery)
@answers(200, schemas.LoggedRunList)
def list_runs(task_name: str, limit: int, before: str | None) -> Response:
    """List a task's runs, newest first."""
    db, tenant, before = current_runtime().db, current_tenant(), before and f"{task_name}/{before}"
    with errors_located_in("query"):
        found, has_more = list_streams(
            db, tenant, KIND, folder=task_name, before=before, limit=limit
        )
    return json_answer({"runs": list(map(describe_log, found)), "has_more": has_more})


@blueprint.get(RUN)
@requires(Scope.EVENTS_READ)
@path(RunPath)
@answers(200, schemas.LoggedRun)
def get_run(task_name: str, run_id: str) -> Response:
    """Describe a logged run."""
    return json_answer(describe_log(_find(task_name, run_id)))


@blueprint.delete(RUN)
@requires(Scope.EVENTS_WRITE)
@path(RunPath)
@answers(204)
def delete_run(task_name: str, run_id: str) -> Response:
    """End a log's readers, and remove it."""
    current_runtime().log.append(Write(log_ref(current_tenant(), task_name, run_id), delete_plan))
    return no_content()


@blueprint.post(f"{RUN}/log")
@requires(Scope.EVENTS_WRITE)
@path(RunPath)
@reads(schemas.LinesIn, plain_text=True)
@answers(201, schemas.LinesAppended)
def append_lines(task_name: str, run_id: str) -> Response:
    """Append lines, sent as JSON or as plain text, and renew the lease."""
    return json_answer(_write(task_name, run_id, partial(writes.append_plan, body_lines())), 201)


@blueprint.post(f"{RUN}/heartbeat")
@requires(Scope.EVENTS_WRITE)
@path(RunPath)
@answers(204)
def renew_run(task_name: str, run_id: str) -> Response:
    """Renew the producer's lease."""
    plan = partial(writes.append_plan, Lines([]))
    current_runtime().log.append(Write(log_ref(current_tenant(), task_name, run_id), plan))
    return no_content()


@blueprint.post(f"{RUN}/end")
@requires(Scope.EVENTS_WRITE)
@path(RunPath)
@body(schemas.EndRun)
@answers(204)
def end_run(task_name: str, run_id: str, exit_code: int) -> Response:
    """Finish the log with the job's exit code."""
    _write(task_name, run_id, partial(writes.end_plan, "ended", exit_code))
    return no_content()


@blueprint.get(f"{RUN}/log/stream")
@requires(Scope.EVENTS_READ, public=True)
@path(RunPath)
@query(schemas.FollowLogQuery)
@streams
def follow_log(task_name: str, run_id: str, anchor: int, replay_limit: int) -> Response:
    """Replay a log from a line, then follow it until the run ends."""
    return sse_response(*log_start(_find(task_name, run_id), anchor, replay_limit))


@blueprint.get(f"{RUN}/log")
@requires(Scope.EVENTS_READ, public=True)
@path(RunPath)
@query(schemas.LogPageQuery)
@answers(200, schemas.LogPage)
def page_log(task_name: str, run_id: str, anchor: int, limit: int) -> Response:
    """Read a page of lines."""
    stream = _find(task_name, run_id)
    total = total_lines(stream)
    start = min(line_at(stream, anchor), total)
    page, has_more = read_up_to(current_runtime().db, stream.ref, start, limit, upto=total)
    return json_answer(
        {
            "lines": Verbatim.array(page.data),
            "first_available": page.stream.first_seq - 1,
            "total_lines": total,
            "truncated": page.stream.first_seq > 1,
            "finalized": stream.closed,
            "has_more": has_more,
        }
    )


@blueprint.get(f"{RUN}/log/raw")
@requires(Scope.EVENTS_READ, public=True)
@path(RunPath)
@answers(200, "text/plain")
def raw_log(task_name: str, run_id: str) -> Response:
    """Read the whole log as it was printed."""
    pages = read_all(current_runtime().db, _find(task_name, run_id).ref, 0, ONLY_LINES)
    return Response(printed(pages), mimetype="text/plain")


def _find(task_name: str, run_id: str) -> Stream:
    return find_stream(current_runtime().db, log_ref(current_tenant(), task_name, run_id))


def _write(task_name: str, run_id: str, plan: Plan) -> object:
    ref = log_ref(current_tenant(), task_name, run_id)
    return current_runtime().log.append(Write(ref, plan, once=idempotency(), size=body_size()))
