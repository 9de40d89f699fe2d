"""Reading and writing files: text, TOML and archives."""
