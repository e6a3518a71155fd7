"""The exact prox of Σ w_i·g_i plus the constraint, on flat vectors."""
