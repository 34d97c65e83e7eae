"""The account API, with which a key issues tickets: URLs that can be read without a key."""
