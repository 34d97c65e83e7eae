"""An agent that streams a chat completion from any OpenAI-compatible endpoint.

`agent` asks, and asks again. `chunks` turns the bytes that come back into JSON values, and
`answer` turns those into text and events.
"""

from arbiter.agents.openai.agent import OpenAI

__all__ = ["OpenAI"]
