"""Derivatives of solves, for any engine. None of this is traced unless somebody differentiates."""
