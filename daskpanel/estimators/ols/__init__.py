"""Internal: least squares on a panel, as a front on the pipeline of `feols`."""
