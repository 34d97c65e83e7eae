"""The chat API, for the AI SDK's `useChat`. Each turn of a chat is an agent run."""
