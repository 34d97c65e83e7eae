"""Which faults there are, and in what order they come. Each is a function of the stage."""

from tests.faults import database_faults, server_faults

FAULTS = (
    server_faults.kill_worker,
    server_faults.kill_server,
    server_faults.freeze_worker,
    server_faults.hup,
    server_faults.term,
    server_faults.kill_before_hint,
    server_faults.stall_readers,
    database_faults.crash_postgres,
    database_faults.kill_postgres,
    database_faults.slow_disk,
    database_faults.kill_connections,
    database_faults.half_open_connections,
    database_faults.lose_commit_answers,
    database_faults.slow_lookup,
    database_faults.silent_first_host,
    database_faults.lag_standby,
    database_faults.kill_standby,
    database_faults.promote_standby,
)


def schedule(chance):
    """Every fault once, in a new order each round."""
    while True:
        yield from chance.sample(FAULTS, len(FAULTS))
