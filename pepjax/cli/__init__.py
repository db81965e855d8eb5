"""The `pepjax` command."""
