"""Durable agents as an Arbiter user serves them."""

from flask import request

from arbiter import Arbiter, create_app

arbiter = Arbiter()
app = create_app(arbiter=arbiter)


def double(number):
    return 2 * number


@arbiter.agent("steps", durable=True)
def steps(run):
    total = sum(run.step("double", double, number) for number in range(int(run.message)))
    yield f"total {total}"


@arbiter.agent("asker", durable=True)
def asker(run):
    for number in range(int(run.message)):
        run.step("double", double, number)
    yield run.ask("go", timeout=3 * 86_400)


@app.get("/steps")
def take_steps():
    return arbiter.stream_run(arbiter.start("steps", request.args["count"]))
