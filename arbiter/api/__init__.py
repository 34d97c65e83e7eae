"""The routes: one package and one blueprint for each dialect."""

from arbiter.api.ops.routes import blueprint as ops
from arbiter.api.runs.routes import blueprint as runs

BLUEPRINTS = (runs, ops)
