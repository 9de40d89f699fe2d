"""Reading and writing files: text, TOML, archives and compressed files, and their schemas."""
