"""Conversations: a user's chats, in which each turn is an agent's run."""
