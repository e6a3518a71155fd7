"""What every layer uses: trees, numerics, statuses, checks, and JAX's unstable API."""
