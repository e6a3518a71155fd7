"""The terms in which a penalty or constraint describes itself, and the proxes they share."""
