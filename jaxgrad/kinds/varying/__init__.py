"""Cox's model with effects that change with time."""
