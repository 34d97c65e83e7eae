"""The same chats on the AG-UI wire, for CopilotKit, TanStack AI and assistant-ui."""
