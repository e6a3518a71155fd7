"""Derivatives of solves. None of this is traced unless somebody differentiates."""
