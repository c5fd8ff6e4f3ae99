"""Internal: the term language, its evaluation, and the sample that it selects."""
