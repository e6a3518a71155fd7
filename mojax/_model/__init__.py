"""A problem as the engines see it: functions of one flat vector."""
