"""Internal: each family of commands' flags. Nothing heavy is imported, so that `--help` is immediate."""
