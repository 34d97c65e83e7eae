"""Chats, for the AI SDK's `useChat`: each turn is an agent run."""
