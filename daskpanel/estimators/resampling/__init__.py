"""What leaves out, redraws or reweights the rows of a regression: leverages, the jackknife and the bootstraps."""
