"""`Solution`, its words and tables, and its files."""
