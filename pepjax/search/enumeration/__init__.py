"""The exact posterior: every model, streamed through compiled chunks."""
