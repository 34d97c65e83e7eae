"""The account API, with which a key learns its scopes, and issues tickets that stand in for it."""
