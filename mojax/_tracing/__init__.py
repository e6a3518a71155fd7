"""The user's functions as data: traced on each call, and compared by what they compute."""
