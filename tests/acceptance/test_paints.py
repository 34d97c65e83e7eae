"""A page that is painted in a snapshot, and follows from its cursor, has every row once."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.desk_app import SCHEMA
from tests.support.postgres import sql, sql_session

ADD = "INSERT INTO rows (stream, by_trigger) SELECT unnest(%s), true"
PAINTS_IN_A_ROUND = 50


def paint_while_writing(api, database, a, b):
    """Return what was followed and what was painted, for each paint of a round."""

    def write_in_python():
        while not enough.is_set():
            for names in (a, f"{b},{a}"):
                api.post(f"/rows/{names}").raise_for_status()

    def write_in_sql():
        with sql_session(database) as cursor:
            while not enough.wait(0.003):
                cursor.execute(ADD, [[a, b]])

    def paint(names):
        return names, api.get(f"/paint/{names}?login=ann").raise_for_status().json()

    enough = threading.Event()
    with ThreadPoolExecutor(4) as pool:
        writers = [pool.submit(write_in_python), pool.submit(write_in_sql)]
        try:
            paints = list(pool.map(paint, [a, f"{a},{b}"] * (PAINTS_IN_A_ROUND // 2)))
        finally:
            enough.set()
        for writer in writers:
            writer.result()
    return paints


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.long)])
def test_paints_miss_and_repeat_nothing_beside_writers_in_python_and_sql(serve, database, count):
    sql(database, SCHEMA)
    api, cursors = serve(2, app="tests.support.desk_app:create_app()").client(), set()
    for number in range(count // PAINTS_IN_A_ROUND):  # New streams keep each replay short.
        a, b = f"a{number}", f"b{number}"
        paints = paint_while_writing(api, database, a, b)
        sql(database, ADD, [[a, b]])  # The last row of each, at which a page stops reading.
        stored = dict(sql(database, "SELECT stream, array_agg(id) FROM rows GROUP BY 1"))
        for names, paint in paints:
            ends, shown = {max(stored[name]) for name in names.split(",")}, paint["rows"]
            with api.follow(f"/feed/{names}?login=ann", paint["cursor"]) as feed:
                for frame in feed:
                    shown.append(frame.json["data"] if "," in names else frame.json)
                    if not (ends := ends - {shown[-1]}):
                        break
            assert sorted(shown) == sorted(row for name in names.split(",") for row in stored[name])
            cursors.add((names, paint["cursor"]))
    assert len(cursors) > count / 4, "the writers did not run beside the paints"
    assert len(sql(database, "SELECT DISTINCT by_trigger FROM rows")) == 2
