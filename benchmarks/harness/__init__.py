"""What the commands share: running, timing, checking and reporting."""
