"""Internal: the data model: units, calendars, checks and joins."""
