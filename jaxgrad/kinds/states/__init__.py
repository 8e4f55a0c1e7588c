"""Lives that move between states, and are seen at visits."""
