"""A likelihood that the user writes, as a `Model` of records."""
