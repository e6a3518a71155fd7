"""One start, one flat vector. Batching is `vmap`, from outside."""
