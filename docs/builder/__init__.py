"""The parts of `python -m docs.build`. docs/contributing.md says how a page is written."""
