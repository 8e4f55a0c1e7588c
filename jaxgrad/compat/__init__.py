"""All that depends on the insides of JAX, XLA, Python or cloudpickle. `tests/compat` fails when one of them changes."""
