"""From the options and the flat function to a task for a driver."""
