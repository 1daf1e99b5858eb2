"""What BoTorch and GPyTorch expect of a model and its posterior, beyond `posterior` and `rsample`."""
