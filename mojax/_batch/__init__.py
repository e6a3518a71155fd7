"""Many lanes at once: the loop, chunks, devices, history and progress."""
