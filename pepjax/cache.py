"""Keeping compiled code between processes."""

import os

import jax


def use_compilation_cache(folder: str | os.PathLike[str]) -> None:
    """Turn on JAX's compilation cache, for all of this process. Call it before the first fit.

    Later processes run the code in that folder, so nobody else should be able to write there.
    """
    jax.config.update("jax_compilation_cache_dir", os.path.expanduser(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
