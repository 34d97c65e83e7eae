"""A host that paints a page from its table. A row's event comes from Python or from a trigger."""

import os

import sqlalchemy as sa
from flask import Flask, request
from flask_sqlalchemy import SQLAlchemy

from arbiter import Arbiter

SCHEMA = """
CREATE TABLE rows (id serial PRIMARY KEY, stream text NOT NULL, by_trigger boolean NOT NULL);
CREATE FUNCTION publish_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    PERFORM arbiter.publish(NEW.stream, to_json(NEW.id), 'row');
    RETURN NULL;
END $$;
CREATE TRIGGER publish AFTER INSERT ON rows
    FOR EACH ROW WHEN (NEW.by_trigger) EXECUTE FUNCTION publish_row();
"""
INSERT = sa.text("INSERT INTO rows (stream, by_trigger) VALUES (:name, false) RETURNING id")
SELECT = sa.text("SELECT coalesce(array_agg(id), '{}') FROM rows WHERE stream = :name")


def create_app():
    app = Flask("desk")
    url = os.environ["DATABASE_URL"].replace("://", "+psycopg2://")
    app.config["SQLALCHEMY_DATABASE_URI"] = url
    db = SQLAlchemy(app)
    arbiter = Arbiter(app, db)

    def followed(names):
        """`a` is one stream, and `a,b` is a list."""
        return names.split(",") if "," in names else names

    @app.post("/rows/<names>")
    def add_rows(names):
        for name in names.split(","):
            row = db.session.scalar(INSERT, {"name": name})
            arbiter.publish(name, row, type="row", session=db.session)
        db.session.commit()
        return "", 204

    @app.get("/paint/<names>")
    def paint(names):
        db.session.execute(sa.text("SELECT 1"))  # As a login would.
        with arbiter.snapshot(db.session, followed(names), reader=request.args["login"]) as cursor:
            rows = [db.session.scalar(SELECT, {"name": name}) for name in names.split(",")]
        return {"rows": [row for some in rows for row in some], "cursor": cursor}

    @app.get("/feed/<names>")
    def feed(names):
        return arbiter.stream(followed(names), reader=request.args["login"])

    return app
