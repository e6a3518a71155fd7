"""The numerical core: one start, one flat vector. Batching is `vmap`, from outside."""
