"""The TOML tables that fleet files and agent configs share, and the errors that they give."""
