"""The session API: open-ended streams of typed events, whose connections the server cycles."""
