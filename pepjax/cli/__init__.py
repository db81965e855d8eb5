"""The `pepjax` command. JAX is imported only once there is work to do."""
