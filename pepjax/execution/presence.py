"""Whether the machine may have a GPU that JAX can use, found out without importing JAX."""

import importlib.util
import os

_DRIVERS = "/dev/nvidiactl", "/dev/nvidia0", "/dev/dxg", "/dev/kfd"
"""The files of NVIDIA's driver, of Windows' under WSL, and of AMD's."""


def why_no_gpu() -> str | None:
    """The reason that JAX would find no GPU, or None if only JAX can tell."""
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "JAX_PLATFORMS is cpu"
    if not any(map(os.path.exists, _DRIVERS)):
        return "there is no GPU"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides the GPUs"
    if importlib.util.find_spec("jax_plugins") is None:
        return "JAX cannot use the GPU until pepjax[cuda] is installed"
    return None
