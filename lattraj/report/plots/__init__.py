"""Every picture of the report, each a function that returns a Matplotlib figure."""
