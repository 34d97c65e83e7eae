"""A host app whose POST routes answer in each way that a view can."""

import time

from flask import Response, send_file

from arbiter import create_app

app = create_app()


@app.post("/sized/<int:size>")
def sized(size):
    return "x" * size


@app.post("/file")
def file():
    return send_file(__file__)


@app.post("/parts")
def parts():
    def body():
        yield "first"
        time.sleep(0.05)
        yield "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n"

    return Response(body(), headers={"Content-Length": "41"})
