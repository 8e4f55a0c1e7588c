"""Which of JAX's devices a piece of work belongs on."""

from typing import Any

import jax
import numpy as np

# The backends that have float64.
_WIDE = ("cpu", "gpu", "cuda", "rocm")
# With fewer rows than this, launching work on an accelerator takes longer than doing it on the processor.
MANY_ROWS = 50_000


def host() -> Any:
    """The device for small work: the processor, unless JAX was told to start without one."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def default_has_float64() -> bool:
    return jax.default_backend() in _WIDE


def chosen_devices(devices: Any, rows: int) -> tuple[Any, ...] | None:
    """The devices to shard this many rows over, or None for the processor's cores."""
    if devices is None:
        repays = jax.default_backend() != "cpu" and default_has_float64() and rows >= MANY_ROWS
        return tuple(jax.local_devices()) if repays or host().platform != "cpu" else None
    found = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    if not found or not all(isinstance(device, jax.Device) for device in found) or len(set(found)) < len(found):
        raise ValueError(f"devices must be one or more different devices from jax.local_devices(), not {devices!r}.")
    if any(device.process_index != jax.process_index() for device in found):
        raise ValueError("devices must belong to this process. To use other processes' too, pass distributed=True.")
    return found


def accelerator_for(values: int) -> Any:
    """The device for this many values of a quantity; None if that is the host."""
    devices = chosen_devices(None, values) if values >= MANY_ROWS else None
    return devices[0] if devices else None
