import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from arbiter.postgres.harmless import only_reads

ORDERS = sa.table("orders", sa.column("id"), sa.column("user"), sa.column("updated_at"))


@pytest.mark.parametrize(
    "query",
    [
        sa.select(ORDERS).where(ORDERS.c.id.in_([1, 2]), ORDERS.c.user.ilike("a%")).limit(5),
        sa.select(sa.func.count(), sa.func.coalesce(sa.func.max(ORDERS.c.id), 0)),
        sa.select(sa.exists(sa.select(sa.select(ORDERS).cte()))),
        sa.text("/* app='shop' */ SELECT 'f(x); it''s' -- g(y)"),
    ],
)
def test_the_usual_queries_only_read(query):
    options = {
        "dialect": postgresql.psycopg2.dialect(),
        "compile_kwargs": {"render_postcompile": True},
    }
    assert only_reads(str(query.compile(**options)))


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT use_tenant('acme'), lock_account(7)",
        "SELECT * FROM lock_account (7)",
        'SELECT "Count"(1)',
        "SELECT app.count(1)",
        "SELECT f/**/(1)",
        "SELECT 1 -- '\n, f('x')",
        "SELECT E'\\'', f(1), ''",
        "SELECT $$'$$, f(1), $$'$$",
        "SELECT nextval('ids')",
        "SELECT * FROM orders FOR KEY SHARE",
        "WITH gone AS (DELETE FROM orders RETURNING 1) SELECT 1",
        "PRAGMA defer_foreign_keys = on",
    ],
)
def test_a_statement_that_may_do_more_is_not_trusted(sql):
    assert not only_reads(sql)
