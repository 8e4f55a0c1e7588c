"""The meshes and tables of laws that have no closed form, found on the host."""
