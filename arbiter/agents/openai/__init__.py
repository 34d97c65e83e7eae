"""An agent that streams a chat completion from any OpenAI-compatible endpoint.

`agent` sends and retries the request. `chunks` parses the response's bytes into JSON values, and
`answer` turns those into text and events. `retrying` decides which errors are worth a retry.
"""

from arbiter.agents.openai.agent import OpenAI

__all__ = ["OpenAI"]
