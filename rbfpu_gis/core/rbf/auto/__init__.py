"""The default method, which chooses each patch's kernel by maximum likelihood."""
