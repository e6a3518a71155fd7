"""`InteriorPoint`: a primal-dual barrier method with exact second derivatives."""
