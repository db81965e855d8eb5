"""The result of a search, in the user's terms."""
