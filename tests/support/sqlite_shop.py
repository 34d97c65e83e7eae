"""A host on SQLite. Storing an event takes a second, so that a signal can come meanwhile."""

import os

from tests.support.host import make_host
from tests.support.postgres import sql

SLOW = """
CREATE OR REPLACE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
AS $$ BEGIN PERFORM pg_sleep(1); RETURN NULL; END $$;
CREATE OR REPLACE TRIGGER slow BEFORE INSERT ON arbiter.events EXECUTE FUNCTION slow();
"""

host = make_host(f"sqlite:///{os.environ['SHOP']}")
app, db, arbiter = host.app, host.db, host.arbiter
arbiter.init_app(app, db)
sql(os.environ["ARBITER_DATABASE_URL"], SLOW)
with app.app_context():
    db.create_all()


@app.post("/orders")
def order():
    db.session.add(new := host.Order())
    db.session.flush()
    arbiter.publish("orders", new.id, session=db.session)
    db.session.commit()
    return {}


if __name__ == "__main__":
    with app.app_context():
        order()
